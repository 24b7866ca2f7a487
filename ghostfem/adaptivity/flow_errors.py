"""What a solved flow's errors are relative to, and where its grid is too coarse."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.flow.liquid import LiquidFlow
from ghostfem.flow.stokes import Motion
from ghostfem.results.flow_columns import speed_floor


def gross_flow_rate(flow: LiquidFlow, motion: Motion) -> float:
    """The integral of the speed, over the length of the box. Nothing cancels in it."""
    return float(flow.problem.ranks.sum(np.abs(motion.flows) @ flow.stokes.wet.lengths)) / flow.problem.grid.span


def gross_forces(flow: LiquidFlow, motion: Motion) -> dict[str, tuple[float, float]]:
    """For each side and shape, with its patches: the sizes of the viscous and the pressure's force, summed over it.

    The pressure counts from its median.
    """
    boundary, links, cut, ranks = flow.stokes.boundary, flow.stokes.links, flow.problem.cut, flow.problem.ranks
    excess = np.abs(motion.pressure - ranks.quantile(cut.own(motion.pressure)[cut.liquid], 0.5))
    drags = np.abs(motion.drags[: len(links.edges)]) * (links.directions >= 0)
    count, wholes = len(boundary.walls), np.array([one.wall.name for one in boundary.walls.values()])
    viscous = np.bincount(boundary.owners[links.contacts.elements], drags, count)
    pushes = (boundary.corner_areas * excess[boundary.cells.nodes]).sum(axis=1) * flow.stokes.own_elements
    wholes, viscous, pressure = map(ranks.joined, (wholes, viscous, np.bincount(boundary.owners, pushes, count)))
    return {name: (viscous @ (wholes == name), pressure @ (wholes == name)) for name in wholes.tolist()}


def missed_dissipation(flow: LiquidFlow, motion: Motion) -> tuple[float, Floats]:
    """The integral of |grad u|^2, and what the scheme misses of it, (axes, nodes), by taking slopes for constant."""
    wet, links, u = flow.stokes.wet, flow.stokes.links, motion.velocities
    grid = wet.grid
    drags = motion.drags[: len(links.edges)] / flow.viscosity
    volumes = wet.extents.prod(axis=0)
    is_link = (links.directions >= 0) & (links.conductances > 0)
    total = (drags[is_link] ** 2 / links.conductances[is_link]).sum() + links.hoops @ u**2
    # A plug flow has no slope at all.
    total += (wet.areas * wet.lengths) @ (u**2 + speed_floor(flow.problem.case) ** 2) / grid.span**2
    errors = np.zeros((grid.dimension, grid.size))
    for axis, between in enumerate(links.between):
        bends = between @ u
        total += u @ bends
        bends += np.bincount(links.edges, drags * (links.directions == axis), wet.count)
        errors[axis] = (bends * wet.widths[axis]) ** 2 / (24 * volumes) @ abs(wet.rise)
    return float(total), errors
