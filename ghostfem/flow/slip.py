"""The flow within a thin double layer, at the height y above its wall.

Each species has the excess n (b - 1) there, and feels the force F = -RT n grad mu of the liquid outside. Let

    H(y) = the integral of b - 1 from y outwards,        M = the integral of H,        K_sr = the integral of H_s H_r.

Stokes's equation then gives  viscosity du/dy = shear + sum H F,  and so

    the slip outside the layer:          viscosity u = sum_s M_s F_s,
    what the layer carries, over n_s:    viscosity j_s = M_s shear + sum_r K_sr F_r.

The first contains Smoluchowski's and Prieve's laws. The second is the streaming current, and the part of the surface
conduction that the layer's own flow makes. Navier's slip length l adds l H(0) to M, and l H_s(0) H_r(0) to K.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostfem.arrays import Floats
from ghostfem.flow.boundary import Boundary, Contacts
from ghostfem.flow.staggered import WetEdges
from ghostfem.geometry.grid import shape_functions
from ghostfem.physics.term import Layer

_POINTS = 96
_SHARES = (np.arange(_POINTS)[:, None] + 0.5) / _POINTS  # of zeta


@dataclass(frozen=True, eq=False)
class LayerFlow:
    """On each element of a wall: H(0) and M as (species, elements), K, and F as (species, elements, d)."""

    species: list[int]
    lengths: Floats
    moments: Floats
    products: Floats
    forces: Floats

    def slip(self, viscosity: float) -> Floats:
        """(elements, d)."""
        return np.einsum("se,sed->ed", self.moments, self.forces) / viscosity

    def carried(self, viscosity: float, shear: Floats, wall_velocity: Floats) -> Floats:
        """j, (species, elements, d). The shear and the wall's velocity are (elements, d)."""
        driven = self.moments[..., None] * shear + np.einsum("sre,red->sed", self.products, self.forces)
        return driven / viscosity + self.lengths[..., None] * wall_velocity


def layer_integrals(layer: Layer) -> tuple[Floats, Floats, Floats]:
    """H(0), M and K at the layer's nodes, by the midpoint rule in the potential."""
    inside = layer.profile.layer.sections(_SHARES, layer.zeta)
    heights = inside.depth / (_SHARES * _POINTS)  # dy = dpsi / E
    excess = inside.enrichment * (_SHARES * layer.zeta * heights)
    beyond = np.cumsum(excess, axis=1) - excess / 2
    return excess.sum(axis=1), (beyond * heights).sum(axis=1), np.einsum("sqn,rqn,qn->srn", beyond, beyond, heights)


class SlippingWall:
    """Carries values between a wall's elements, the wet edges and the contacts.

    Each way back is the transpose of the way there, so that Onsager's reciprocity holds on the grid.
    """

    def __init__(self, wet: WetEdges, boundary: Boundary, name: str) -> None:
        self._boundary, self._wet = boundary, wet
        self.elements = elements = boundary.elements_of(name)
        self._slip_length = boundary.walls[name].slip_length
        self._areas = boundary.areas[elements] + 1e-300
        count, dimension = len(elements), wet.grid.dimension
        nodes, corner_areas = boundary.cells[elements].nodes, boundary.corner_areas[elements]
        rows = np.repeat(np.arange(count), nodes.shape[1])
        self._shares = sparse.csr_array((corner_areas.ravel(), (rows, nodes.ravel())), shape=(count, wet.grid.size))
        self._node_areas = self._shares.sum(axis=0)

        axes, starts, shares = boundary.edge_shares(elements)
        edges = wet.number_of(axes, starts)
        rows = dimension * np.arange(count)[:, None] + axes
        entries = shares[edges >= 0], (rows[edges >= 0], edges[edges >= 0])
        self._along_edges = sparse.csr_array(entries, shape=(count * dimension, wet.count))

    def layer_flow(self, layer: Layer, on_species: Floats) -> LayerFlow:
        """`on_species` is that of `BodyForce`, times RT."""
        means = sparse.diags_array(1 / self._areas) @ self._shares.tocsc()[:, layer.nodes]
        lengths, moments, products = (
            (means @ values.reshape(-1, len(layer.nodes)).T).T.reshape(*values.shape[:-1], -1)
            for values in layer_integrals(layer)
        )
        forces = (self._along_edges @ on_species[layer.species].T).T.reshape(len(lengths), len(self._areas), -1)
        return LayerFlow(
            list(layer.species),
            lengths,
            moments + self._slip_length * lengths,
            products + self._slip_length * lengths * lengths[:, None],
            self._boundary.tangential(self.elements, forces / self._areas[:, None]),
        )

    def along_edges(self, carried: Floats) -> Floats:
        """(species, edges): the flows that stand for vectors (species, elements, d) along the wall."""
        return self._boundary.tangential(self.elements, carried).reshape(len(carried), -1) @ self._along_edges

    def interpolation(self, contacts: Contacts) -> sparse.csr_array:
        """The matrix from vectors on the elements, (elements * d), to their components at any contacts on this wall."""
        boundary, dimension = self._boundary, self._wet.grid.dimension
        own = np.flatnonzero(np.isin(contacts.elements, self.elements))
        elements = contacts.elements[own]
        nodes = boundary.cells[elements].nodes
        weights = (shape_functions(boundary.local(elements, contacts.points[own])) + 1e-9) * (
            self._node_areas[nodes] > 0
        )
        weights /= weights.sum(axis=1, keepdims=True) * self._node_areas[nodes] + 1e-300
        entries = weights.ravel(), (np.repeat(own, nodes.shape[1]), nodes.ravel())
        means = (sparse.csr_array(entries, shape=(len(contacts.axes), len(self._node_areas))) @ self._shares.T).tocoo()
        entries = means.data, (means.row, dimension * means.col + contacts.axes[means.row])
        return sparse.csr_array(entries, shape=(len(contacts.axes), dimension * len(self.elements)))

    def shear(self, interpolation: sparse.csr_array, drags: Floats) -> Floats:
        """(elements, d), from the drags at the contacts that the `interpolation` leads to."""
        return (drags @ interpolation).reshape(len(self._areas), -1) / self._areas[:, None]
