"""A solved flow's velocity and pressure on the liquid's true shape."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.flow.boundary import SHAPES
from ghostfem.flow.liquid import Flowing, LiquidFlow
from ghostfem.geometry.outlines import SOLID
from ghostfem.results.names import pressure_name, velocity_name
from ghostfem.results.true_shape import TrueShape


def flow_fields(flow: LiquidFlow, shape: TrueShape, flowing: Flowing | None, t: float) -> dict[str, Floats]:
    """By name. With no `flowing`, the liquid is at rest."""
    case, points = flow.problem.case, shape.points
    if flowing is None:
        return {velocity_name(case): np.zeros_like(points), pressure_name(case): np.zeros(len(points))}
    boundary, own_nodes = flow.stokes.boundary, flow.problem.cut.own
    velocity = shape.from_nodes @ own_nodes(flow.stokes.wet.at_nodes(flowing.motion.velocities).T)
    for name, facets in flow.problem.cut.facets.items():
        part = name if name in flow.problem.grid.sides else SHAPES
        if not len(facets) or not boundary.has(part):
            continue
        on_wall = np.unique(shape.points_of(facets))
        elements = boundary.nearest(part, points[on_wall])
        is_closed = ~boundary.is_open[elements]
        on_wall, elements = on_wall[is_closed], elements[is_closed]
        own = flow.on_walls(flowing, points[on_wall], elements, t)
        slip = boundary.tangential(elements, velocity[on_wall] - own)
        velocity[on_wall] = own + (boundary.stated_slip[elements, None] > 0) * slip
    if case.domain.has_axis:
        velocity[points[:, 0] == 0, 0] = 0
    return {
        velocity_name(case): velocity,
        pressure_name(case): shape.from_nodes @ own_nodes(_shown_pressure(flow, flowing)),
    }


def _shown_pressure(flow: LiquidFlow, flowing: Flowing) -> Floats:
    """A node behind a wall can have any pressure, if its edges hardly move. It takes that of the liquid beside it."""
    stokes, pressure = flow.stokes, flowing.motion.pressure
    cut, ends = stokes.geometry.cut, abs(stokes.wet.rise)
    sums, counts = (ends.T @ (ends @ (cut.liquid * values)) for values in (pressure, 1.0))
    return np.divide(sums, counts, out=pressure.copy(), where=(cut.sign == SOLID) & ~stokes.is_open & (counts > 0))
