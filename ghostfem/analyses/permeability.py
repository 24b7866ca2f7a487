"""Darcy's permeability of a sample between two opposite open sides:    k = viscosity Q L / (A dp).

A is the whole area of a side, and L the distance between the two. It belongs to the shape, so the ions do not count.
"""

from math import pi, prod

import numpy as np

from ghostfem.flow.liquid import LiquidFlow
from ghostfem.flow.stokes import Drive
from ghostfem.physics.openings import Openings


def permeability(flow: LiquidFlow) -> dict[str, float]:
    """The summary's entry, if the sides have different pressures, or if nothing else drives the liquid."""
    return flow.problem.keep("permeability", lambda: _permeability(flow))


def _permeability(flow: LiquidFlow) -> dict[str, float]:
    problem, stokes = flow.problem, flow.stokes
    grid, case = problem.grid, problem.case
    sides = [problem.walls[name].wall for name in Openings.of(problem).open_sides]
    axes = {grid.sides[wall.name][0] for wall in sides}
    if len(sides) != 2 or len(axes) != 1 or any(wall.is_part for wall in sides):
        return {}
    (axis,) = axes
    is_driven = flow.follows_fields or any(wall.velocity for wall in case.boundary.values())
    one, other = (case.boundary[wall.name].pressure for wall in sides)
    is_radial = case.domain.symmetry != "planar" and axis == 0
    if is_radial or (is_driven and one == other):
        return {}
    if not (stokes.pockets.holding(sides[0].held_nodes) & stokes.pockets.holding(sides[1].held_nodes)).any():
        return {"permeability": 0.0}

    if not is_driven and isinstance(one, float) and isinstance(other, float) and one != other:
        motion, drop = flow.at_start().motion, one - other
    else:
        pressures = np.zeros(grid.size)
        pressures[sides[0].held_nodes] = drop = 1.0
        motion = stokes.solve(flow.viscosity, Drive(pressures=np.minimum(grid.completed(pressures), drop)))
    is_outlet = np.zeros(grid.size, bool)
    is_outlet[sides[1].held_nodes] = True
    flow_rate = problem.ranks.sum(problem.cut.own(motion.flows @ stokes.wet.rise) @ grid.completed(is_outlet))
    widths = np.ptp(case.domain.box, axis=1)
    area = prod(np.delete(widths, axis)) if case.domain.symmetry == "planar" else pi * np.ptp(grid.lines[0] ** 2)
    return {"permeability": float(flow.viscosity * flow_rate * widths[axis] / (area * drop))}
