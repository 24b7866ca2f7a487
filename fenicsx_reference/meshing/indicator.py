"""Where a mesh is too coarse for some fields: the error of linear interpolation along each edge."""

from collections.abc import Iterable

import numpy as np

from fenicsx_reference.meshing.simplices import LIQUID, Simplices, basis_gradients, signed_volumes
from ghostfem.arrays import Bools, Floats, Ints

# A field's values at the nodes, the size that its error is relative to, and whether it exists in solids too.
Sample = tuple[Floats, Floats | float, bool]


def edge_errors(mesh: Simplices, samples: Iterable[Sample]) -> tuple[Ints, Floats]:
    """The edges (k, 2) outside flat layers, and on each the largest of |f''| h^2 / 8 relative to a sample's size."""
    edges = mesh.edges(~mesh.is_in_layer)
    along = np.diff(mesh.points[edges], axis=1)[:, 0]
    recoveries = {in_solids: _Recovery(mesh, in_solids | (mesh.materials == LIQUID)) for in_solids in (False, True)}
    errors = np.zeros(len(edges))
    for values, size, in_solids in samples:
        recovery = recoveries[in_solids]
        # The tangent at either end misses the other end by f'' h^2 / 2.
        tangents = (recovery(values)[edges] * along[:, None]).sum(axis=2)
        bends = np.abs(tangents - np.diff(values[edges], axis=1)).sum(axis=1)
        sizes = np.broadcast_to(size, len(values))[edges].mean(axis=1)
        counts = recovery.is_covered[edges].all(axis=1) & (sizes > 0)
        errors[counts] = np.maximum(errors[counts], bends[counts] / (8 * sizes[counts]))
    return edges, errors


class _Recovery:
    """The gradient at each node, as the mean over those of its cells that count."""

    def __init__(self, mesh: Simplices, counts: Bools) -> None:
        self._cells = mesh.cells[counts]
        corners = mesh.points[self._cells]
        volumes = np.abs(signed_volumes(corners))
        self._gradients = volumes[:, None, None] * basis_gradients(corners)
        self._count = len(mesh.points)
        self._volumes = self._to_nodes(volumes)
        self.is_covered = self._volumes > 0

    def _to_nodes(self, values: Floats) -> Floats:
        return np.bincount(self._cells.ravel(), np.repeat(values, self._cells.shape[1]), self._count)

    def __call__(self, values: Floats) -> Floats:
        in_cells = np.einsum("mc,mcd->dm", values[self._cells], self._gradients)
        return np.column_stack([self._to_nodes(part) / (self._volumes + 1e-300) for part in in_cells])
