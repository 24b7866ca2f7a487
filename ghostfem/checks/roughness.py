"""A quick look at whether a solution is so smooth on its grid that no second grid need be tried."""

from collections.abc import Iterator

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.control_volumes import Edges
from ghostfem.physics.problem import Problem

# Below this, the error of a second-order scheme is well under 1%.
SMOOTH = 0.02
_ROUND_OFF = 1e-8


class Roughness:
    """The largest bend of any field over three nodes in a row, as a share of that field's range."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._on_walls = bool(problem.on_walls)
        self._kept_axes = list(self._axes()) if not problem.grid.is_vast else []

    def _axes(self) -> Iterator[tuple[Edges, Floats, Floats]]:
        problem = self._problem
        for edges in problem.geometry.edges:
            lengths = problem.grid.edge_lengths(edges.axis)
            is_inner = (edges.start(edges.weights) > 0) & (edges.end(edges.weights) > 0)
            spans = is_inner * np.maximum(edges.start(lengths), edges.end(lengths))
            yield edges, np.maximum(lengths, 1e-300), spans

    def __call__(self, fields: Floats) -> float:
        if self._on_walls:  # their rows say nothing of how well a wall's species are resolved
            return 1.0
        # The potential's natural size is the thermal volt.
        return max([*(self._of_field(density, 0) for density in fields[:-1]), self._of_field(fields[-1], 1)])

    def _of_field(self, nodal: Floats, natural_size: float) -> float:
        present, ranks = nodal[self._problem.cut.active], self._problem.ranks
        low, high = ranks.lowest(present), ranks.highest(present)
        if not high - low > _ROUND_OFF * (max(-low, high) + natural_size):
            return 0.0
        worst = 0.0
        for edges, lengths, spans in self._kept_axes or self._axes():
            bends = np.abs(edges.rise(edges.rise(nodal) / lengths)) * spans
            worst = max(worst, bends.max(initial=0))
        return float(ranks.max(worst) / (high - low))
