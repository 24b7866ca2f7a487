"""One rank's part of a grid in three dimensions: some layers of cells along z, which keeps the nodes' strides."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.errors import CaseError
from ghostfem.geometry.grid import Grid
from ghostfem.ranks import Ranks

FEWEST_LAYERS = 2  # the limiter looks so far into a neighbour's slab


@dataclass(frozen=True, eq=False)
class Slab(Grid):
    """It has the widths and the span of the `whole`, so that nothing depends on where that was split."""

    _whole: Grid
    _ranks: Ranks
    _first: int

    @staticmethod
    def of_rank(whole: Grid, ranks: Ranks) -> "Slab":
        layers = len(whole.widths[2])
        if layers < FEWEST_LAYERS * ranks.count:
            raise CaseError(
                f"each rank needs {FEWEST_LAYERS} layers of cells along z, and there are {layers} for {ranks.count} "
                "ranks; use fewer ranks",
                "domain.cells",
            )
        first, last = (layers * rank // ranks.count for rank in (ranks.rank, ranks.rank + 1))
        return Slab(whole.domain, (*whole.lines[:2], whole.lines[2][first : last + 1]), whole.axes, whole, ranks, first)

    def widened(self, layers: int) -> "Slab":
        """With so many more on each side, as far as the box goes."""
        first, end = max(self._first - layers, 0), self._first + self.shape[0] + layers
        return replace(self, lines=(*self.lines[:2], self.whole.lines[2][first:end]), _first=first)

    @property
    def whole(self) -> Grid:
        return self._whole

    @property
    def ranks(self) -> Ranks:
        return self._ranks

    @property
    def first_plane(self) -> int:
        return self._first

    def part_of(self, whole: Grid) -> Grid:
        return Slab.of_rank(whole, self.ranks)

    @cached_property
    def widths(self) -> tuple[Floats, ...]:
        x, y, z = self.whole.widths
        return x, y, z[self._first : self._first + self.shape[0] - 1]

    @property
    def span(self) -> float:
        return self.whole.span

    @cached_property
    def spacing(self) -> Floats:
        x, y, z = self.whole.shortest_edges
        own = (x, y, z[self._first : self._first + self.shape[0]])
        return reduce(np.minimum, (self.spread(widths, axis) for axis, widths in enumerate(own)))

    def reaches(self, axis: int, end: int) -> bool:
        return bool(self.lines[axis][-end] == self.whole.lines[axis][-end])

    def completed(self, values: np.ndarray, nodes: Ints | None = None) -> np.ndarray:
        plane = self.strides[2]
        starts = (0, self.size - plane)
        if nodes is None:
            chosen = [(slice(start, start + plane), slice(None)) for start in starts]
        else:
            runs = (slice(*np.searchsorted(nodes, [start, start + plane])) for start in starts)
            chosen = [(run, nodes[run] - start) for run, start in zip(runs, starts, strict=True)]  # type: ignore[misc]
        planes = np.zeros((2, *values.shape[:-1], plane), values.dtype)
        for sent, (entries, places) in zip(planes, chosen, strict=True):
            sent[..., places] = values[..., entries]
        whole = values.copy()
        for received, (entries, places) in zip(self.ranks.swap(*planes), chosen, strict=True):
            if received is not None:
                whole[..., entries] += received[..., places]
        return whole

    def counted(self, marked: Bools) -> Bools:
        once = self.completed(marked)
        once[self.size - self.strides[2] * (not self.reaches(2, 1)) :] = False
        return once

    def extended(self, along_edges: np.ndarray, axis: int) -> tuple[np.ndarray, slice]:
        if axis < 2:
            return super().extended(along_edges, axis)
        reach = FEWEST_LAYERS * self.strides[2]
        below, above = self.ranks.swap(along_edges[:reach], along_edges[-reach:])
        start = 0 if below is None else reach
        parts = [part for part in (below, along_edges, above) if part is not None]
        return np.concatenate(parts), slice(start, start + len(along_edges))


def joined_labels(ranks: Ranks, labels: Ints) -> Ints:
    """One numbering of the connected pieces of all slabs, from each one's own (layers, ...). -1 stays as it is.

    A slab's last layer is the next one's first.
    """
    if ranks.count == 1:
        return labels
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *ranks.gather(int(labels.max()) + 1)])
    first, last = (np.where(layer < 0, -1, layer + starts[ranks.rank]).ravel() for layer in labels[[0, -1]])
    below = ranks.swap(first, last)[0]
    pairs = np.empty((0, 2), int) if below is None else np.c_[below, first][(below >= 0) & (first >= 0)]
    pairs = ranks.joined(np.unique(pairs, axis=0))
    links = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(starts[-1],) * 2)
    numbers = connected_components(links, directed=False)[1]
    return np.r_[numbers[starts[ranks.rank] : starts[ranks.rank + 1]], -1].astype(np.int32)[labels]
