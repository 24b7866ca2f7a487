import os
from collections.abc import Mapping
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

# Tests already fill the cores, one process each.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "GHOSTFEM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


plain_approx = pytest.approx


def approx(expected, rel=None, abs=None, nan_ok=False):
    """`pytest.approx`, but with no `abs` each number that is not zero must meet the relative tolerance.

    pytest's own floor of 1e-12 is more than a nanopore's charge or area in SI units, so it would pass any such value.
    A zero is allowed no more than the smallest number beside it. If it stands alone, it needs an `abs`.
    """
    import numpy as np  # only once its threads are set, above

    if abs is None:
        rel = 1e-6 if rel is None else rel
        sizes = np.abs(np.ravel(list(expected.values()) if isinstance(expected, Mapping) else expected))
        sizes = sizes[sizes > 0]
        abs = min(1e-12, rel * float(sizes.min())) if len(sizes) else 0
    return plain_approx(expected, rel, abs, nan_ok)


pytest.approx = approx


def pytest_configure(config):
    config.addinivalue_line("markers", "reference: needs dolfinx, gmsh and MPI")
    config.addinivalue_line("markers", "renderer: needs OpenGL for PyVista")


def pytest_itemcollected(item):
    """A test marked `slow_unless(scheme=["I2"])` is slow for every value of `scheme` but those listed."""
    marker = item.get_closest_marker("slow_unless")
    if marker and any(item.callspec.params[name] not in quick for name, quick in marker.kwargs.items()):
        item.add_marker("slow")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end.

    The second of two workers starts half-way. Tests that compile little go there, or both would compile the same.
    """
    first = [item for item in items if item.path.name in ("test_docs.py", "test_releases.py", "test_studies.py")]
    apart = [item for item in items if item.path.parent.name in ("case", "reference")]
    placed = set(first + apart)
    others = first + [item for item in items if item not in placed]
    items[:] = others[: len(items) // 2] + apart + others[len(items) // 2 :]


def pytest_runtest_setup(item):
    missing = []
    if item.get_closest_marker("reference"):
        missing += [name for name in ("dolfinx", "gmsh", "mpi4py") if find_spec(name) is None]
    if item.get_closest_marker("renderer"):
        from ghostfem.pictures.opengl import can_render

        missing += [] if can_render() else ["OSMesa or EGL"]
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"missing: {', '.join(missing)}")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `ghostfem ...` in this process, in an empty folder. An unexpected exception fails the test."""
    from typer.testing import CliRunner

    from ghostfem.cli.main import app

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
