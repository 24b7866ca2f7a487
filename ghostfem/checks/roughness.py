"""A quick look at whether a solution is so smooth on its grid that no second grid need be tried."""

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.problem import Problem

# Below this, the error of a second-order scheme is well under 1%.
SMOOTH = 0.02
_ROUND_OFF = 1e-8


class Roughness:
    """The largest bend of any field over three nodes in a row, as a share of that field's range."""

    def __init__(self, problem: Problem) -> None:
        self._edges = problem.geometry.edges
        self._active = problem.cut.active
        self._lengths = [problem.grid.edge_lengths(edges.axis) for edges in self._edges]

    def __call__(self, fields: Floats) -> float:
        present = fields if self._active.all() else fields[:, self._active]
        ranges = np.ptp(present, axis=1)
        sizes = np.abs(present).max(axis=1)
        sizes[-1] += 1  # the potential's natural size is the thermal volt
        varies = ranges > _ROUND_OFF * sizes
        worst = 0.0
        for edges, lengths in zip(self._edges, self._lengths, strict=True):
            is_inner = (edges.start(edges.weights) > 0) & (edges.end(edges.weights) > 0)
            slopes = edges.rise(fields[varies]) / np.maximum(lengths, 1e-300)
            bends = np.abs(edges.rise(slopes)) * np.maximum(edges.start(lengths), edges.end(lengths))
            worst = max(worst, float(((bends * is_inner).max(axis=1, initial=0) / ranges[varies]).max(initial=0)))
        return worst
