"""The list of terms. A new physical effect is a file in this package, and a line here."""

from ghostfem.physics.double_layer import ThinDoubleLayer
from ghostfem.physics.electrode import CutElectrode, SideElectrode, SternLayer
from ghostfem.physics.poisson import Poisson
from ghostfem.physics.problem import Problem
from ghostfem.physics.reservoir import CutReservoir, Reservoir
from ghostfem.physics.source import Source
from ghostfem.physics.surface_charge import SurfaceCharge
from ghostfem.physics.term import Term
from ghostfem.physics.transport import NernstPlanck
from ghostfem.physics.wall_flux import WallFlux

TERMS: tuple[type[Term], ...] = (
    NernstPlanck,
    Source,
    Reservoir,
    CutReservoir,
    WallFlux,
    Poisson,
    SurfaceCharge,
    SideElectrode,
    SternLayer,
    CutElectrode,
    ThinDoubleLayer,
)


def terms_of(problem: Problem) -> list[Term]:
    return [term for kind in TERMS for term in kind.of(problem)]
