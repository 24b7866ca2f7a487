"""Pieces of liquid that touch no electrode. Each gets a uniform background charge, and a potential of zero mean."""

import numpy as np
from mpi4py import MPI

from fenicsx_reference.implicit.data import Data
from fenicsx_reference.parallel import reduce
from ghostfem.arrays import Bools, Floats
from ghostfem.errors import CaseError


class Gauge:
    """A row for the mean would be dense. So one node of each piece is pinned, and the potential shifted afterwards."""

    def __init__(self, data: Data, *, counts_kinetics: bool) -> None:
        """With `counts_kinetics`, an electrode that has no double layer fixes the potential by its current."""
        self._data, self._space = data, data.space
        anchors, reservoirs = np.zeros((2, data.space.size))
        for name, wall in data.case.boundary.items():
            anchors += data.space.on_wall[name] * (wall.is_electrode and (counts_kinetics or not wall.has_no_layer))
            reservoirs += data.space.on_wall[name] * bool(data.case.ions & wall.concentration.keys())
        self._floats = (data.space.piece_totals(anchors) == 0) & data.case.physics.migration
        if counts_kinetics and (self._floats & (data.space.piece_totals(reservoirs) > 0)).any():
            raise CaseError(
                "a pocket of liquid has a reservoir of ions and no potential, which the FEniCSx reference's implicit "
                "scheme does not solve; give that reservoir a potential, or circuit_current = 0",
                "boundary",
            )
        self._volumes = data.space.piece_totals(data.space.volumes) + 1e-300
        self._pins = np.zeros(data.space.size, bool)

    def __bool__(self) -> bool:
        return bool(self._floats.any())

    def pins(self, fields: Floats) -> Bools:
        """(n,): a good conductor in each floating piece. A node in a vacuum would hold the rest only weakly."""
        space = self._space
        strength = np.abs(fields[:, : self._data.count]) @ self._data.charges**2 + 1e-300
        strength *= np.where(self._pins, 4, 1)  # a new pin needs a new Jacobian
        best = np.zeros(space.piece_count)
        np.maximum.at(best, space.pieces, strength)
        (nodes,) = np.nonzero(strength == reduce(space.comm, best, MPI.MAX)[space.pieces])
        pieces, first = np.unique(space.pieces[nodes], return_index=True)
        owners = np.full(space.piece_count, np.inf)
        owners[pieces] = space.comm.rank
        is_ours = (reduce(space.comm, owners, MPI.MIN) == space.comm.rank) & self._floats
        self._pins = np.zeros(space.size, bool)
        self._pins[nodes[first[is_ours[pieces]]]] = True
        return self._pins

    def mean(self, load: Floats) -> Floats:
        """(n,): the uniform density that has the same total as `load` in each floating piece; 0 elsewhere."""
        return (self._floats * self._space.piece_totals(load) / self._volumes)[self._space.pieces]

    def background(self, known: Floats, length: float) -> Floats:
        """(n,): the one that makes each floating piece neutral at the end of a stage from the known fields."""
        data, nodal = self._data, self._data.nodal
        charge = nodal["volume"] * (known[:, : data.count] @ data.charges + nodal["fixed charge"])
        for species, valence in zip(data.case.species, data.charges, strict=True):
            charge += length * valence * nodal["volume"] * nodal["source", species]
            for wall in data.case.boundary:
                charge += length * valence * nodal["area", wall] * nodal.get(("flux", wall, species), 0)
        for wall in data.case.boundary:
            charge += nodal["area", wall] * nodal.get(("surface charge", wall), 0)
        return self.mean(charge)
