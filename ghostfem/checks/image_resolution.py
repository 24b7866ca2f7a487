"""How much an answer depends on an image's resolution, which no grid mends.

A voxel is either solid or liquid, so a wall is known to within half a voxel. To first order, moving all walls into the
solid by that distance d changes the liquid's volume V, and the steady flux N between reservoirs, by

    dV / V = (integral of d over the walls) / V,
    dN / N = (integral of d |grad u|^2 over the walls) / (integral of |grad u|^2 over the liquid).

The second is Hadamard's formula for the harmonic u that drives the flux. It leaves out what charged walls conduct.
"""

from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.geometry.symmetry import measure
from ghostfem.physics.problem import Problem

_NO_FLUX = 1e-9  # of what an open box would pass


def image_resolution(problem: Problem, steady_fields: Floats | None) -> dict[str, Any]:
    """The entries for the summary, in a case with an image. `steady_fields` are those of its steady state, if any."""
    if not problem.cut.region.images():
        return {}
    ranks = problem.ranks
    cells, swept = problem.share("swept volumes", lambda: _swept_volumes(problem))
    changes = {"volume": float(ranks.sum(swept.sum()) / problem.volume)}
    losses = None if steady_fields is None else _dissipation(problem, steady_fields)
    if losses is not None:
        in_cells, volumes = (
            sum(corner[cells] for corner in problem.grid.at_corners(nodal))
            for nodal in map(problem.grid.completed, (losses, problem.volumes))
        )
        changes["flux"] = float(ranks.sum(swept @ (in_cells / volumes)) / ranks.sum(losses.sum()))

    unit = "voxel" if problem.case.domain.dimension == 3 else "pixel"
    names = {"volume": "the liquid's volume", "flux": "the flux"}
    effects = " and ".join(f"{names[key]} by about {_percent(change)}" for key, change in changes.items())
    statement = f"Moving the image's walls by half a {unit} would change {effects}; only a finer image lessens that."
    return {"half_voxel_change": changes, "image_resolution": statement}


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{100 * share:.2g}%"


def _swept_volumes(problem: Problem) -> tuple[Bools, Floats]:
    """The cells that hold an image's wall, and the volume in each that it sweeps when it moves by half a voxel."""
    cut, grid = problem.cut, problem.grid
    swept = np.zeros(grid.cell_shape)
    for index, image in cut.region.images().items():
        facets = cut.facets[cut.region.names[index]]
        areas = facets.sizes.copy()
        areas *= measure(grid, grid.lines[0][facets.index[:, 0]] + facets.size[:, 0] / 2)
        np.add.at(swept, facets.where, areas * np.linalg.norm(facets.normals * image.voxel, axis=1) / 2)
    return swept > 0, swept[swept > 0]


def _dissipation(problem: Problem, fields: Floats) -> Floats | None:
    """Each node's share of the integral of |grad u|^2, for the first species that flows between sides of the box.

    u is a neutral species' density n, or an ion's electrochemical potential, ln n + z Phi.
    """
    if problem.sources or problem.case.reactions or problem.case.physics.has_flow:
        return None
    if any(not conditions.wall.is_side and not conditions.is_blocking for conditions in problem.walls.values()):
        return None
    ranks = problem.ranks
    for species in range(problem.species):
        held = [conditions.wall.held_nodes for conditions in problem.reservoirs_of(species)]
        density, valence = fields[species], problem.valence[species]
        if len(held) < 2 or (valence and ranks.lowest(density[problem.cut.active]) <= 0):
            continue
        u = np.log(np.where(density > 0, density, 1)) + valence * fields[problem.potential] if valence else density
        at_reservoirs = u[np.concatenate(held)]
        losses = np.zeros(problem.grid.size)
        for edges in problem.geometry.edges:
            halves = edges.weights * edges.rise(u) ** 2 / 2
            edges.start(losses)[:] += halves
            edges.end(losses)[:] += halves
        drop = ranks.highest(at_reservoirs) - ranks.lowest(at_reservoirs)
        open_box = problem.volume * (drop / problem.grid.span) ** 2
        if drop > _NO_FLUX * ranks.highest(np.abs(at_reservoirs)) and ranks.sum(losses.sum()) > _NO_FLUX * open_box:
            return losses
    return None
