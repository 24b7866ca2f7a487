"""The rate constants of a reaction on a wall, for the plain product of its concentrations and amounts."""

import math
from typing import TYPE_CHECKING

from ghostfem.case.chemistry import WallReaction
from ghostfem.case.model import Case
from ghostfem.case.wall_species import SOLID
from ghostfem.physics.mass_action import Conversion

if TYPE_CHECKING:
    from ghostfem.physics.problem import Problem

_MOLAR = 1000.0  # mol/m^3
_FASTER = 1e7  # how much sooner a fast reaction settles than its species can be brought or changed


def stated_constants(case: Case, wall: str, given: WallReaction, conversion: Conversion) -> tuple[float, float]:
    """Forward and backward, with no overpotential. Of a fast reaction only their ratio counts.

    Butler and Volmer's law counts a concentration against 1 M, and an adsorbed amount against the sites.
    """
    if given.is_mass_action:
        if given.equilibrium is None:
            return given.forward or 0.0, given.backward or 0.0
        forward = given.equilibrium * given.backward if given.backward is not None else given.forward
        forward = 1.0 if forward is None else forward
        return forward, forward / given.equilibrium
    molar, sites = _MOLAR if case.physics.dimensional else 1.0, case.boundary[wall].sites or 1.0
    adsorbed = {row for name, row in case.rows_on(wall).items() if not name.endswith(SOLID)}
    constant = given.rate_constant if isinstance(given.rate_constant, float) else 1.0

    def of_side(orders: dict[int, float]) -> float:
        dissolved = sum(order for row, order in orders.items() if row < len(case.species))
        if adsorbed.isdisjoint(conversion.left | conversion.right):
            return float(constant * molar ** (1 - dissolved))
        return float(constant * sites ** (1 - sum(orders.get(row, 0) for row in adsorbed)) / molar**dissolved)

    return of_side(conversion.left), of_side(conversion.right)


def fast_constants(problem: "Problem", wall: str, conversion: Conversion, equilibrium: float) -> tuple[float, float]:
    """The departure from equilibrium relaxes far faster than the species that limits the reaction is supplied.

    Diffusion supplies a dissolved species. An adsorbed one changes within the shortest time that is asked for.
    """
    case = problem.case
    shortest = problem.diffusion_time if case.time.steady else min([case.time.final, *filter(None, case.output.times)])
    if case.impedance:
        shortest = min(shortest, 1 / (2 * math.pi * max(case.impedance.hertz)))
    levels, supplies = {}, {}
    deposits = {row for name, row in case.rows_on(wall).items() if name.endswith(SOLID)}
    for row in conversion.left | conversion.right:
        level, diffusivity = problem.typical_levels[row] or 1.0, problem.diffusivity[row]
        speed = diffusivity / problem.grid.span + math.sqrt(diffusivity / shortest)
        levels[row] = 1.0 if row in deposits else level
        supplies[row] = math.inf if row in deposits else level * (speed if row < problem.species else 1 / shortest)
    relaxation = 0.0
    for orders, constant in ((conversion.left, 1.0), (conversion.right, 1 / equilibrium)):
        rate = constant * math.prod(levels[row] ** order for row, order in orders.items())
        relaxation += sum(rate / supplies[row] for row in orders)
    forward = _FASTER / (relaxation or 1.0)
    return forward, forward / equilibrium
