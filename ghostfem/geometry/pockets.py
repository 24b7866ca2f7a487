"""Sums over each connected piece of liquid. Each has its own gauge, background charge and amounts."""

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.ranks import ALONE, Ranks


class Pockets:
    """`labels` is each node's pocket, or -1 at an inactive node."""

    def __init__(self, labels: Ints, volumes: Floats, ranks: Ranks = ALONE) -> None:
        self._ranks = ranks
        self.count = ranks.max(int(labels.max())) + 1
        self._active = labels >= 0
        self.labels = np.maximum(labels, 0, dtype=np.int32)
        self.volumes = self.sum(volumes)

    def sum(self, values: Numbers, nodes: Ints | slice = slice(None)) -> Numbers:
        """(..., pockets) from values (..., nodes), which must be zero at inactive nodes."""
        if self.count == 1:
            return self._ranks.sum(values.sum(axis=-1, keepdims=True))
        sums = np.zeros((*values.shape[:-1], self.count), values.dtype)
        for row in np.ndindex(values.shape[:-1]):
            np.add.at(sums[row], self.labels[nodes], values[row])
        return self._ranks.sum(sums)

    def spread(self, values: Numbers) -> Numbers:
        """(..., nodes) from (..., pockets), with zeros at inactive nodes."""
        return (values if self.count == 1 else values[..., self.labels]) * self._active

    def holding(self, nodes: Ints | Bools) -> Bools:
        """Which pockets hold any of these active nodes."""
        return self._ranks.max(np.bincount(self.labels[nodes], minlength=self.count) > 0)

    def peaks(self, nodal: Floats) -> Ints:
        """Each pocket's node with the largest value, or -1 where that is another rank's."""
        values, ranks = np.where(self._active, nodal, -np.inf), self._ranks
        if self.count == 1 and ranks.count == 1:
            return values.argmax(keepdims=True)
        largest = np.full(self.count, -np.inf)
        np.fmax.at(largest, self.labels, values)
        candidates = np.flatnonzero(self._active & ~(values < ranks.max(largest)[self.labels]))
        pockets, firsts = np.unique(self.labels[candidates], return_index=True)
        peaks = np.full(self.count, -1)
        peaks[pockets] = candidates[firsts]
        owners = ranks.min(np.where(peaks < 0, ranks.count, ranks.rank))
        return np.where(owners == ranks.rank, peaks, -1)

    def at(self, peaks: Ints, nodal: Numbers) -> Numbers:
        """(..., pockets): the values at the nodes that `peaks` has found, on whichever rank they lie."""
        values = nodal[..., peaks]
        return values if self._ranks.count == 1 else self._ranks.sum(np.where(peaks < 0, 0, values))
