"""Sums over each connected piece of liquid. Each piece has its own gauge, background and masses."""

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints


class Pockets:
    def __init__(self, labels: Ints, volumes: Floats) -> None:
        self.count = int(labels.max()) + 1
        self._active = labels >= 0
        self._labels = np.maximum(labels, 0)
        self.areas = self.sum(volumes)

    def sum(self, nodal: Floats) -> Floats:
        """(..., pockets) from (..., rows, columns), which must be zero at inactive nodes."""
        flat = nodal.reshape(-1, self._labels.size)
        if self.count == 1:
            sums = flat.sum(axis=1)
        else:
            sums = np.array([np.bincount(self._labels.ravel(), row, self.count) for row in flat])
        return sums.reshape(*nodal.shape[:-2], self.count)

    def spread(self, values: Floats) -> Floats:
        """(..., rows, columns) from (..., pockets)."""
        return (values[..., None] if self.count == 1 else values[..., self._labels]) * self._active

    def holding(self, nodes: Ints) -> Bools:
        """Which pockets hold any of these flat node numbers."""
        return np.bincount(self._labels.ravel()[nodes], minlength=self.count) > 0

    def peaks(self, nodal: Floats) -> Ints:
        """The flat number of each pocket's node with the largest value."""
        values = np.where(self._active, nodal, -np.inf).ravel()
        if self.count == 1:
            return values.argmax(keepdims=True)
        largest = np.full(self.count, -np.inf)
        np.fmax.at(largest, self._labels.ravel(), values)
        (candidates,) = np.nonzero(self._active.ravel() & ~(values < largest[self._labels.ravel()]))
        return candidates[np.unique(self._labels.ravel()[candidates], return_index=True)[1]]
