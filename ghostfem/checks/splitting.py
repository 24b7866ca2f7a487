"""What cannot be split over ranks, and why."""

from collections.abc import Iterator

from ghostfem.case.flow import is_flow_alone
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.physics.problem import Problem
from ghostfem.system.equations import Equations

# The terms whose pieces add up over slabs. `tests/runs/test_ranks.py` compares each with a run in one process.
SPLITTING = (
    "Accumulation",
    "NernstPlanck",
    "Migration",
    "StatedEnergy",
    "Source",
    "MassAction",
    "Reservoir",
    "CutReservoir",
    "WallFlux",
    "ButlerVolmer",
    "Poisson",
    "SupportedCapacitor",
    "SurfaceCharge",
    "SideElectrode",
    "SternLayer",
    "CutElectrode",
    "SolvedFlow",
)
_ALONE = "Run the case without mpiexec"


def obstacles(case: Case) -> Iterator[CaseError]:
    """The reasons why a case cannot be split, as far as it tells them itself."""
    domain = case.domain

    def refusal(what: str, key: str, remedy: str = _ALONE) -> CaseError:
        return CaseError(f"{what} cannot be split over ranks. {remedy}", key)

    if domain.dimension < 3:
        yield refusal(f"a case in {domain.dimension}D with no sweep", "domain")
    if domain.is_chosen:
        yield refusal("the choice of a grid", "domain.cells", "Give the cells, or run the case without mpiexec")
    for name in case.moving_shapes:
        yield refusal("a shape that moves", domain.key_of(name))
    if case.impedance:
        yield refusal("an impedance", "impedance")
    if case.scheme_name != "positive":
        yield refusal("this scheme", "method.scheme")
    if case.method.linear_solver == "direct":
        yield refusal("the direct solver", "method.linear_solver", 'Write "auto"')
    if case.physics.activity:
        yield refusal("a model of activities", "physics.activity")
    if case.physics.has_flow and not (is_flow_alone(case) and case.time.steady):
        yield refusal(
            "any flow but a steady one with no species",
            "physics.velocity" if case.physics.velocity else "physics.viscosity",
        )
    for name in domain.dielectrics:
        yield refusal("a solid that the field enters", domain.key_of(name))
    for key in case.laws:
        yield refusal("a law that depends on the solution", key)
    for name in case.thin_walls:
        yield refusal("a thin double layer", f"boundary.{name}.double_layer")
    for name, wall in case.boundary.items():
        if wall.on:
            yield refusal("a patch of a wall", f"boundary.{name}.on")
        if wall.velocity or (wall.slip_length and name in domain.shapes):
            yield refusal("a wall that moves or slips", f"boundary.{name}")
        if not isinstance(wall.pressure, float | None):
            yield refusal("a pressure that is a formula", f"boundary.{name}.pressure")
        if wall.species:
            yield refusal("a species on a wall", f"boundary.{name}.species")
    for name, species in case.species.items():
        if species.size:
            yield refusal("crowding", f"species.{name}.size")
    for field in case.fields():
        if field.key.endswith((".diffusivity", "permittivity", ".epsilon")) and not isinstance(field.value, float):
            yield refusal("a coefficient that varies in space", field.key)
        elif field.key.endswith(".diffusivity") and field.is_zero:
            yield refusal("a species that cannot move", field.key)


def check_terms(problem: Problem) -> None:
    """An effect is refused until it is known to add up over slabs."""
    for term in Equations.of(problem).terms if problem.ranks.count > 1 else ():
        if type(term).__name__ not in SPLITTING:
            raise CaseError(f"the effect {type(term).__name__} cannot be split over ranks. {_ALONE}")
