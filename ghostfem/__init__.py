"""Poisson-Nernst-Planck ion transport in shapes that need no mesh, at any Debye length down to zero.

The names here are the public interface, with `ghostfem.studies`. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ghostfem.case.chemistry import Reaction, WallReaction
from ghostfem.case.domain import Domain, Grading, Nodes, Refinement
from ghostfem.case.files import load_case
from ghostfem.case.fit import Fit, FitData
from ghostfem.case.measurements import Impedance, Sweep
from ghostfem.case.model import Case
from ghostfem.case.readers.measurement import read_measurement
from ghostfem.case.schemes import TABLEAUX
from ghostfem.case.sections import Activity, Method, Output, Physics, Species, Time
from ghostfem.case.shapes import Box, Circle, Cylinder, Ellipse, Formula, Image, Polygon, Rectangle, Sphere, Surface
from ghostfem.case.tableau import Tableau
from ghostfem.case.wall_species import WallSpecies
from ghostfem.case.walls import Boundary
from ghostfem.case.waveforms import Waveform
from ghostfem.errors import CaseError, SolveError
from ghostfem.version import __version__

if TYPE_CHECKING:
    from ghostfem.fitting.fit import fit
    from ghostfem.fitting.result import FitResult
    from ghostfem.pictures import plot_results
    from ghostfem.results.reader import load_solution
    from ghostfem.results.solution import Solution
    from ghostfem.runs.solve import solve

__all__ = [
    "TABLEAUX",
    "Activity",
    "Boundary",
    "Box",
    "Case",
    "CaseError",
    "Circle",
    "Cylinder",
    "Domain",
    "Ellipse",
    "Fit",
    "FitData",
    "FitResult",
    "Formula",
    "Grading",
    "Image",
    "Impedance",
    "Method",
    "Nodes",
    "Output",
    "Physics",
    "Polygon",
    "Reaction",
    "Rectangle",
    "Refinement",
    "Solution",
    "SolveError",
    "Species",
    "Sphere",
    "Surface",
    "Sweep",
    "Tableau",
    "Time",
    "WallReaction",
    "WallSpecies",
    "Waveform",
    "__version__",
    "fit",
    "load_case",
    "load_solution",
    "plot_results",
    "read_measurement",
    "solve",
]

# These bring in scipy, numba or PyVista, which reading a case does not need.
_ON_FIRST_USE = {
    "FitResult": "ghostfem.fitting.result",
    "fit": "ghostfem.fitting.fit",
    "Solution": "ghostfem.results.solution",
    "load_solution": "ghostfem.results.reader",
    "plot_results": "ghostfem.pictures",
    "solve": "ghostfem.runs.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'ghostfem' has no attribute '{name}'")
    return getattr(import_module(_ON_FIRST_USE[name]), name)


def __dir__() -> list[str]:
    return __all__
