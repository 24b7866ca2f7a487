"""The volume that a velocity field carries along each edge.

With the node functions N of `control_volumes`, the flow from node i to node j along the axis a is

    Q_ij = integral of u_a (N_i + N_j) / length.

What leaves a node then sums to the integral of N_i div u, less what crosses the wall there. So a flow that is free of
divergence stays so, up to the error of the quadrature and of the walls' flat facets.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.geometry.control_volumes import ControlVolumes
from ghostfem.geometry.grid import Cells, corners
from ghostfem.geometry.pockets import Pockets
from ghostfem.geometry.quadrature import simplex_rule, wet_sizes
from ghostfem.geometry.symmetry import corner_shares, measure, outer_share
from ghostfem.linalg.flux_form import EdgeBlock, FluxFormMatrix, FluxFormVector, add_divergence
from ghostfem.linalg.interface import Accuracy, Work
from ghostfem.linalg.solvers import flux_form_solver

Velocity = Callable[[Floats], Floats]  # from points (..., dimension) to components (..., the grid's axes)
_ROUND_OFF = 1e-13


def flows_along_edges(geometry: ControlVolumes, velocity: Velocity) -> list[Floats]:
    grid = geometry.grid
    flows = np.zeros((grid.dimension, grid.size))
    for cells, local, sizes in _quadrature(geometry):
        points = cells.place(local[:, None])[:, 0]
        carried = (sizes * measure(grid, points[:, 0]))[:, None] * velocity(points) / cells.size
        # With symmetry the radial node functions are bent. They are parabolas, so this difference is their slope.
        ahead, behind = (outer_share(grid, cells.index[:, 0], local[:, 0] + step) for step in (0.5, -0.5))
        carried[:, 0] *= ahead - behind
        shares, nodes = corner_shares(cells, local[:, None])[:, 0], cells.nodes
        for start, axis in np.argwhere(corners(grid.dimension) == 0):
            parts = carried[:, axis] * (shares[:, start] + shares[:, start + 2**axis])
            np.add.at(flows[axis], nodes[:, start], parts)
    return [along[:-stride] for along, stride in zip(flows, grid.strides, strict=True)]


def _quadrature(geometry: ControlVolumes) -> Iterator[tuple[Cells, Floats, Floats]]:
    """One point of the liquid's quadrature in each of many cells: the cells, the points in them, and their weights."""
    cut, dimension = geometry.cut, geometry.grid.dimension
    whole = geometry.grid.cells(cut.whole)
    points, weights = np.polynomial.legendre.leggauss(3 if dimension < 3 else 2)
    for chosen in map(list, product(range(len(points)), repeat=dimension)):
        local = np.broadcast_to((points[chosen] + 1) / 2, whole.index.shape)
        yield whole, local, whole.size.prod(axis=1) * np.prod(weights[chosen] / 2)
    for simplices in cut.wet_parts():
        places, shares = simplex_rule(simplices.local)
        sizes = wet_sizes(simplices)
        for point, share in enumerate(shares):
            yield simplices, places[:, point], share * sizes


def net_outflow(geometry: ControlVolumes, flows: list[Floats]) -> Floats:
    """What leaves each node along its edges."""
    net = np.zeros(geometry.grid.size)
    for edges, along in zip(geometry.edges, flows, strict=True):
        add_divergence(net, edges.stride, along)
    return net


def without_divergence(
    geometry: ControlVolumes, pockets: Pockets, flows: list[Floats], is_open: Bools, leaving: Floats | float = 0.0
) -> list[Floats]:
    """The nearest flows that bring each node but the open ones what is `leaving` it. A potential flow is added."""
    net = (net_outflow(geometry, flows) + leaving) * ~is_open
    if np.abs(net).max() <= _ROUND_OFF * max(np.abs(along).max() for along in flows):
        return flows
    fixed = is_open.copy()
    fixed[pockets.peaks(geometry.connectivity)[~pockets.holding(is_open)]] = True
    solver = flux_form_solver("auto", geometry.grid.lines, fixed[None], Work(), geometry.network())
    blocks = [EdgeBlock(0, 0, edges.stride, edges.weights, -edges.weights) for edges in geometry.edges]
    ones = np.ones((1, geometry.grid.size))
    solver.load(FluxFormMatrix(blocks), ones)
    (pressure,) = solver.solve(FluxFormVector(net[None]), Accuracy(ones, 0.0, 1e-11))
    return [along + edges.weights * edges.rise(pressure) for edges, along in zip(geometry.edges, flows, strict=True)]
