"""Pieces of liquid that touch no electrode. Each gets a uniform background charge, and a potential of zero mean."""

import numpy as np
from mpi4py import MPI

from fenicsx_reference.parallel import reduce
from fenicsx_reference.space import Space
from ghostfem.arrays import Bools, Floats


class Gauge:
    """A row for the mean would be dense. So one node of each piece is pinned, and the potential shifted afterwards.

    Attributes:
        floating: (pieces,): those that have none of the nodes at which `is_anchor` (n,) holds.
    """

    def __init__(self, space: Space, is_anchor: Bools) -> None:
        self._space = space
        self.floating = space.piece_totals(is_anchor.astype(float)) == 0
        self._volumes = space.piece_totals(space.volumes) + 1e-300
        self._pins = np.zeros(space.size, bool)

    def __bool__(self) -> bool:
        return bool(self.floating.any())

    def pins(self, conductivity: Floats) -> Bools:
        """(n,): a good conductor in each floating piece. A node in a vacuum would hold the rest only weakly."""
        space = self._space
        strength = (np.maximum(conductivity, 0) + 1e-300) * np.where(self._pins, 4, 1)  # a new pin needs new factors
        best = np.zeros(space.piece_count)
        np.maximum.at(best, space.pieces, strength)
        (nodes,) = np.nonzero(strength == reduce(space.comm, best, MPI.MAX)[space.pieces])
        pieces, first = np.unique(space.pieces[nodes], return_index=True)
        owners = np.full(space.piece_count, np.inf)
        owners[pieces] = space.comm.rank
        is_ours = (reduce(space.comm, owners, MPI.MIN) == space.comm.rank) & self.floating
        self._pins = np.zeros(space.size, bool)
        self._pins[nodes[first[is_ours[pieces]]]] = True
        return self._pins

    def mean(self, load: Floats) -> Floats:
        """(n,): the uniform density that has the same total as `load` in each floating piece; 0 elsewhere."""
        return (self.floating * self._space.piece_totals(load) / self._volumes)[self._space.pieces]

    def centred(self, potential: Floats) -> Floats:
        return potential - self.mean(self._space.volumes * potential)
