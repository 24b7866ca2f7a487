"""A sample of places in the liquid, at which runs on different grids are compared with no need of their meshes."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.grid import Cells, shape_functions
from ghostfem.physics.problem import Problem

_MOST_PLACES = 50_000
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Sketch:
    """The centres (places, 3) of the liquid in a fair sample of a grid's cells, and the volumes there."""

    places: Floats
    volumes: Floats

    @staticmethod
    def of(problem: Problem) -> "Sketch":
        """The sample depends on the cells' numbers in the whole grid, and so not on how ranks share them."""
        grid, wet, ranks = problem.grid, problem.cut.wet, problem.ranks
        numbers = np.flatnonzero(wet)
        share = _MOST_PLACES / ranks.sum(len(numbers))
        chosen = np.zeros_like(wet)
        chosen.flat[numbers[(numbers + grid.first_plane * wet[0].size) * _GOLDEN % 1 < share]] = True
        places, volumes = problem.geometry.centroids(grid.cells(chosen))
        return Sketch(ranks.joined(places), ranks.joined(volumes))

    def fields(self, problem: Problem, nodal: Floats) -> dict[str, Floats]:
        """Each species and the potential, in the case's units. They are NaN where this problem's grid has no liquid."""
        grid = problem.grid
        own = np.flatnonzero((self.places[:, 2] >= grid.lines[2][0]) & (self.places[:, 2] <= grid.lines[2][-1]))
        places = self.places[own]
        index = [np.searchsorted(lines[1:-1], along) for lines, along in zip(grid.lines, places.T, strict=True)]
        cells = Cells(grid, np.transpose(index), np.zeros((len(own), 1, 3)))
        nodes = cells.nodes
        shares = shape_functions((places - cells.place(cells.local)[:, 0]) / cells.size) * problem.cut.active[nodes]
        rows = [*range(problem.species), problem.potential]
        sums = np.zeros((len(rows) + 1, len(self.places)))
        sums[:, own] = [*((nodal[row][nodes] * shares).sum(axis=1) for row in rows), shares.sum(axis=1)]
        *sums_of_rows, totals = problem.ranks.sum(sums)
        units = [problem.unknowns.rows[row].unit for row in rows]
        totals[totals <= 0] = np.nan
        names = [*problem.case.species, "potential"]
        return {name: unit * values / totals for name, unit, values in zip(names, units, sums_of_rows, strict=True)}
