"""The flux of the `positive` scheme: lumped mass, and Scharfetter-Gummel fluxes along the cells' edges."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.cut_grid import edge_ends
from ghostfem.linalg.compiled import over_strips, strips_of
from ghostfem.linalg.stencil import CENTRE, EAST, NORTH, OFFSETS, SOUTH, WEST
from ghostfem.pnp.data import InTime
from ghostfem.pnp.flux_kernels import bernoulli_table, edge_fluxes
from ghostfem.pnp.problem import Problem, WallConditions
from ghostfem.pnp.transport import Outflux, Transport

_OPPOSITE = np.array([CENTRE, EAST, WEST, NORTH, SOUTH])


@dataclass(frozen=True, eq=False)
class _ShortEdges:
    """Edges from liquid nodes to a cut reservoir. Each ends on the wall, `reach` of the way to its ghost node.

    Nitsche's method would extrapolate to the ghost node, where the density may then be negative.
    """

    inner: Ints
    ghost: Ints
    direction: Ints
    reach: Floats
    weights: Floats
    level: InTime
    voltage: InTime | None


class EdgeTransport(Transport):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.volumes[None], by_edges=True)
        self._strips = strips_of(problem.shape)
        self._stiffness = [self.stiffness] * len(problem.valence)
        self._short_edges: list[list[_ShortEdges]] = [[] for _ in problem.valence]
        for s in range(len(problem.valence)):
            reservoirs = [c for c in problem.walls.values() if s in c.reservoirs and not c.wall.is_side]
            if reservoirs:
                # Up to the wall, a shortened edge carries the flux of a whole cell's width.
                stiffness = problem.space.stiffness(by_edges=True, filled=[c.wall.segments for c in reservoirs])
                self._short_edges[s] = [self._shorten(stiffness, c, s) for c in reservoirs]
                self._stiffness[s] = stiffness

    def _shorten(self, stiffness: Floats, conditions: WallConditions, s: int) -> _ShortEdges:
        """Take the edges that end behind a reservoir's wall out of the stiffness."""
        cut, columns = self.problem.cut, self.problem.shape[1]
        flat, nodes = stiffness.reshape(5, -1), conditions.wall.nodes
        outward, which = np.nonzero(flat[1:, nodes])
        ghost, direction = nodes[which], _OPPOSITE[outward + 1]
        inner = ghost - OFFSETS[direction] @ [columns, 1]
        weights = -flat[direction, inner]
        wet: Bools = cut.liquid.flat[inner]
        dropped = wet | self.fixed[s].flat[inner]
        flat[direction[dropped], inner[dropped]] = flat[_OPPOSITE[direction[dropped]], ghost[dropped]] = 0
        inner, ghost, direction, weights = inner[wet], ghost[wet], direction[wet], weights[wet]

        j, i = np.divmod(np.minimum(inner, ghost), columns)
        along_x = direction <= EAST
        fraction = np.empty(len(inner))
        fraction[along_x] = cut.crossings[0][j[along_x], i[along_x]]
        fraction[~along_x] = cut.crossings[1][j[~along_x], i[~along_x]]
        reach = np.nan_to_num(np.where(inner < ghost, fraction, 1 - fraction), nan=1.0)
        x, y = (nodal.flat[inner] * (1 - reach) + nodal.flat[ghost] * reach for nodal in cut.grid.nodes())
        voltage = conditions.potential.at(x, y) if conditions.potential and not conditions.stern_length else None
        return _ShortEdges(inner, ghost, direction, reach, weights / reach, conditions.reservoirs[s].at(x, y), voltage)

    def upwind_outflux(self, s: int, density: Floats, potential: Floats) -> Floats:
        """The outflux of the diffusion that upwinding adds where an edge's Peclet number is above 2."""
        outflux = np.zeros_like(density)
        for along_x, point in enumerate((NORTH, EAST)):
            weight = -edge_ends(self._stiffness[s][point], along_x)[0]
            peclet = np.abs(self.problem.valence[s] * np.subtract(*edge_ends(potential, along_x)))
            flux = weight * np.maximum(peclet / 2 - 1, 0) * np.subtract(*edge_ends(density, along_x))
            start, end = edge_ends(outflux, along_x)
            start += flux
            end -= flux
        return self.problem.diffusivity[s] * outflux

    def linearise(
        self, s: int, fields: tuple[Floats, Floats, Floats], t: float, scale: float, derivatives: tuple[Floats, Floats]
    ) -> Floats:
        """`scale` times one species' outflux, for fields = (density, its unit, potential).

        Writes the stencils of its derivatives by density / unit and by the potential.
        """
        (density, unit, potential), (by_density, by_potential) = fields, derivatives
        z, factor = self.problem.valence[s], scale * self.problem.diffusivity[s]
        outflux = np.empty_like(density)
        over_strips(edge_fluxes, self._strips, self._stiffness[s], factor, z, *fields, outflux, *derivatives)
        for edges in self._short_edges[s]:
            weights, n, level = factor * edges.weights, density.flat[edges.inner], edges.level(t)
            if edges.voltage:
                drop = edges.voltage(t) - potential.flat[edges.inner]
            else:
                drop = edges.reach * (potential.flat[edges.ghost] - potential.flat[edges.inner])
            forward, backward, forward_slope, backward_slope = bernoulli_table(z * drop)
            flux = weights * (forward * n - backward * level)
            slope = z * weights * (forward_slope * n + backward_slope * level)
            j, i = np.divmod(edges.inner, density.shape[1])
            np.add.at(outflux, (j, i), flux)
            np.subtract.at(outflux.ravel(), edges.ghost, flux)
            np.add.at(by_density[CENTRE], (j, i), weights * forward * unit[j, i])
            if not edges.voltage:
                slope *= edges.reach
                by_potential[edges.direction, j, i] += slope
            np.subtract.at(by_potential[CENTRE], (j, i), slope)
        return outflux

    def outflux(self, potential: Floats, t: float) -> Outflux:
        """The outflux as a function of the densities, with the potential frozen."""

        def evaluate(densities: Floats) -> tuple[Floats, Floats]:
            # Strided like a matrix's blocks, so that one compiled kernel serves both.
            unused = np.empty((potential.shape[0], 5, potential.shape[1])).transpose(1, 0, 2)
            nodal = [self.linearise(s, (n, n, potential), t, 1.0, (unused, unused)) for s, n in enumerate(densities)]
            return np.array(nodal), self.empty_table()

        return evaluate
