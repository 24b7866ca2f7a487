"""The volume that flows along each edge, from the velocities:    Q = R u + W U,    with the walls' velocity U.

For an edge away from walls it is its area times its velocity. An edge that a wall cuts carries the velocity at the
centroid of its liquid instead, from  u = U + slope * (height above the wall).  The slope is fitted to the free edges
round it. Without that, the resistance of a channel that runs across the grid would be of first order only.
"""

from itertools import product

import numpy as np
from scipy import sparse

from ghostfem.flow.boundary import SHAPES, Boundary, Contacts
from ghostfem.flow.staggered import WetEdges
from ghostfem.flow.viscous import ViscousLinks


def flow_matrices(
    wet: WetEdges, boundary: Boundary, links: ViscousLinks
) -> tuple[sparse.csr_array, sparse.csr_array, Contacts]:
    """R, W, and the contacts at which W takes the walls' velocity."""
    cut, is_free = links.cut, links.is_free[links.cut]
    elements = boundary.nearest(SHAPES, links.centroids)
    slips = boundary.slip_lengths(elements, wet.axes[cut])

    pairs = []
    normals, levels = boundary.normals[elements], boundary.heights(elements, np.zeros_like(links.centroids))
    for steps in product((-1, 0, 1), repeat=wet.grid.dimension):
        others = wet.shifted(cut, np.array(steps))
        heights = levels - np.einsum("pd,pd->p", wet.middles[others], normals)
        is_used = (others >= 0) & links.is_free[others] & (heights > 0)
        pairs.append((np.flatnonzero(is_used).astype(np.int32), others[is_used], (heights + slips)[is_used]))
    owners, others, heights = map(np.concatenate, zip(*pairs, strict=True))
    # A free edge's velocity is that at its middle, and a tied one's that on the wall.
    own = np.where(is_free, boundary.heights(elements, wet.middles[cut]), -slips)
    levers = np.maximum(boundary.heights(elements, links.centroids), 0) - own
    squares = np.maximum(np.bincount(owners, heights**2, len(cut)), levers**2)
    fitted = sparse.csr_array(
        ((levers / (squares + 1e-300))[owners] * heights, (cut.astype(np.int32)[owners], others)),
        shape=(wet.count, wet.count),
    )

    moved = cut[is_free]
    involved = np.flatnonzero(np.bincount(np.r_[others, moved], minlength=wet.count))
    below = boundary.nearest(SHAPES, wet.middles[involved])
    contacts = Contacts.joined(
        [
            Contacts(boundary.feet(below, wet.middles[involved]), wet.axes[involved], below),
            Contacts(boundary.feet(elements, links.centroids)[is_free], wet.axes[moved], elements[is_free]),
        ]
    )
    identity, areas = sparse.eye_array(wet.count, format="csc"), sparse.diags_array(wet.areas)
    is_moved = sparse.diags_array(np.bincount(moved, minlength=wet.count).astype(float))
    by_wall = sparse.hstack([-(fitted + is_moved).tocsc()[:, involved], identity[:, moved]])
    return (areas @ (identity + fitted)).tocsr(), (areas @ by_wall).tocsr(), contacts
