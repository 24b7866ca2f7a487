"""The mean of a coefficient over the liquid about each edge, for a coefficient that may jump anywhere."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.cut_grid import CutGrid

_SAMPLES_A_CELL = (16, 4, 2)  # along each axis, by the dimension


def means_on_edges(cut: CutGrid, coefficient: Callable[[Floats], Floats]) -> list[Floats]:
    """For each axis: harmonic along each edge, as in series, and arithmetic across it. NaN where no sample is wet.

    `coefficient` is called with points of the liquid.
    """
    grid = cut.grid
    count = _SAMPLES_A_CELL[grid.dimension - 1]
    shares = (np.arange(count) + 0.5) / count
    lines = [(along[:-1, None] + np.outer(np.diff(along), shares)).ravel() for along in grid.lines]
    lattice = replace(grid, lines=tuple(lines))
    is_wet = cut.region(lattice.points) < 0
    resistances = np.zeros(lattice.size)
    resistances[is_wet] = 1 / coefficient(lattice.points[is_wet])

    means = []
    for axis, stride in enumerate(grid.strides):
        wet, resistance = (
            _by_cell(values.reshape(lattice.shape), axis, count).sum(axis=-1) for values in (is_wet, resistances)
        )
        sums = np.array([wet**2 / (resistance + 1e-300), wet])
        sums = np.moveaxis(np.pad(sums, [(0, 0)] * grid.dimension + [(0, 1)]), -1, -1 - axis)
        for other in (other for other in range(grid.dimension) if other != axis):
            halves = _by_cell(sums, other, count // 2).sum(axis=-1) * np.repeat(grid.widths[other], 2)
            at_nodes = (
                np.pad(halves, [(0, 0)] * grid.dimension + [(1, 1)]).reshape(*halves.shape[:-1], -1, 2).sum(axis=-1)
            )
            sums = np.moveaxis(at_nodes, -1, -1 - other)
        total, weight = sums.reshape(2, -1)[:, :-stride]
        means.append(np.divide(total, weight, out=np.full(len(total), np.nan), where=weight > 0))
    return means


def _by_cell(values: np.ndarray, axis: int, count: int) -> np.ndarray:
    """With one of the grid's axes moved to the end, and split into groups of so many samples."""
    moved = np.moveaxis(values, -1 - axis, -1)
    return moved.reshape(*moved.shape[:-1], -1, count)
