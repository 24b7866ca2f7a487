"""Loads dolfinx from whichever build is installed, or says how to get one."""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from ghostfem.errors import SolveError

HOW_TO_INSTALL = (
    "In the ghostfem source folder, run `make setup`, which installs FEniCSx's own build into .venv. With pip alone, "
    'run `pip install ".[reference]"` (Linux x86_64, Python 3.12 or later).'
)


def load_dolfinx(petsc_options: Sequence[str] = ()) -> None:
    """Call this before importing any module that uses MPI, PETSc or dolfinx."""
    try:
        if find_spec("dolfinx_solver"):
            import_module("dolfinx_solver")  # the PyPI build must load its own MPI first
        import_module("mpi4py.MPI")
        import_module("petsc4py").init(["fenicsx_reference", "-no_signal_handler", *petsc_options])
        import_module("dolfinx.fem.petsc")
    except ImportError as error:
        raise SolveError(f"The FEniCSx reference needs dolfinx 0.11 with PETSc ({error}). {HOW_TO_INSTALL}") from error
