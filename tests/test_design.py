"""The layering, the public names, and the package as it is installed."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import ghostfem
from ghostfem import studies

ROOT = Path(__file__).parent.parent
LAYERS = ["version", "arrays", "errors", "machine", "ranks", "mpi", "case", "linalg", "geometry", "physics"]
LAYERS += ["stepping", "system", "flow"]
LAYERS += ["results", "checks", "analyses", "galerkin", "simulation", "adaptivity", "runs", "fitting", "pictures"]
LAYERS += ["studies", "cli"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_flow_one_way():
    for path in (ROOT / "ghostfem").rglob("*.py"):
        layer = path.relative_to(ROOT / "ghostfem").parts[0].removesuffix(".py")
        for package, *parts in imports_of(path):
            assert package != "fenicsx_reference"
            if package == "ghostfem" and not layer.startswith("__"):
                assert LAYERS.index(parts[0]) <= LAYERS.index(layer), path


def test_the_reference_shares_no_numerics():
    used = {
        parts[1]
        for path in (ROOT / "fenicsx_reference").rglob("*.py")
        for parts in imports_of(path)
        if parts[0] == "ghostfem"
    }
    assert "stepping" in used
    assert not used & {"geometry", "linalg", "physics", "system", "analyses", "galerkin", "simulation", "runs"}


def test_released_names_stay():
    released = """Boundary Case CaseError Circle Domain Ellipse Formula Grading Image Method Output Physics Polygon
        Rectangle Solution SolveError Species TABLEAUX Tableau Time load_case load_solution plot_results solve"""
    assert all(getattr(ghostfem, name) and name in ghostfem.__all__ for name in released.split())
    assert {"Table", "ap_limit", "compare", "paper", "space_order", "time_order"} <= set(studies.__all__)


def test_the_wheel_holds_all_that_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    for package in ("ghostfem", "fenicsx_reference"):
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {str(path.relative_to(source)) for path in source.glob("*/**/*") if path.is_file()}
    subprocess.run([sys.executable, "-m", "build", "-wn", "-o", tmp_path, source], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    command = [sys.executable, "-m", "ghostfem", "cases", "porous"]
    printed = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"}, capture_output=True, check=True
    )
    assert str(tmp_path / "site") in printed.stdout.decode()
