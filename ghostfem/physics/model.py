"""The list of terms. A new physical effect is a file in this package, and a line here."""

from ghostfem.physics.accumulation import Accumulation
from ghostfem.physics.crowding import Crowding
from ghostfem.physics.dielectric import DielectricSolids
from ghostfem.physics.displacement import DisplacedLiquid
from ghostfem.physics.double_layer import ThinDoubleLayer
from ghostfem.physics.drift import Migration, StatedEnergy
from ghostfem.physics.electric_laws import (
    CutElectrodeByLaw,
    CutSternLayer,
    FixedChargeLaw,
    PermittivityLaw,
    SurfaceChargeLaw,
)
from ghostfem.physics.electrode import CutElectrode, SideElectrode, SternLayer
from ghostfem.physics.energy_laws import Activities, EnergyLaw
from ghostfem.physics.flow import Flow
from ghostfem.physics.flux_law import FluxLaw
from ghostfem.physics.immobile import KeptInPlace
from ghostfem.physics.kinetics import ButlerVolmer
from ghostfem.physics.law_transport import LawCutReservoir, LawTransport
from ghostfem.physics.poisson import Poisson
from ghostfem.physics.problem import Problem
from ghostfem.physics.reaction_laws import ReactionLaw, SourceLaw
from ghostfem.physics.reactions import MassAction
from ghostfem.physics.reservoir import CutReservoir, Reservoir
from ghostfem.physics.solved_flow import SolvedFlow
from ghostfem.physics.source import Source
from ghostfem.physics.supported import SupportedCapacitor
from ghostfem.physics.surface_charge import SurfaceCharge
from ghostfem.physics.tension import SurfaceTension
from ghostfem.physics.term import Term
from ghostfem.physics.transport import NernstPlanck
from ghostfem.physics.wall_diffusion import WallDiffusion
from ghostfem.physics.wall_flux import WallFlux
from ghostfem.physics.wall_species import AdsorbedCharge, KeptOnWall, WallAmounts

TERMS: tuple[type[Term], ...] = (
    Accumulation,
    NernstPlanck,
    Migration,
    StatedEnergy,
    Crowding,
    Flow,
    DisplacedLiquid,
    SolvedFlow,
    Source,
    MassAction,
    Reservoir,
    CutReservoir,
    WallFlux,
    FluxLaw,
    ButlerVolmer,
    Poisson,
    DielectricSolids,
    SupportedCapacitor,
    SurfaceCharge,
    SideElectrode,
    SternLayer,
    CutElectrode,
    ThinDoubleLayer,
    LawTransport,
    LawCutReservoir,
    EnergyLaw,
    Activities,
    SourceLaw,
    ReactionLaw,
    PermittivityLaw,
    CutElectrodeByLaw,
    CutSternLayer,
    FixedChargeLaw,
    SurfaceChargeLaw,
    KeptInPlace,
    WallAmounts,
    AdsorbedCharge,
    WallDiffusion,
    KeptOnWall,
    SurfaceTension,
)


def terms_of(problem: Problem) -> list[Term]:
    terms = [term for kind in TERMS for term in kind.of(problem)]
    for term in terms:
        term.meet(terms)
    return terms
