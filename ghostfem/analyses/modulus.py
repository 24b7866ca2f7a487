"""The response of a steady state to a small swing of a wall's radius, and the dilatational modulus

    E = d(tension) / d ln(area).

With a = ln(area) swinging as exp(i omega t),

    (dF/du + i omega dS/du) du = -(dF/da + i omega (dS/da + C)) da,

where C is what the displaced liquid carries out of each node. In one dimension the nodes move with the wall, and the
derivatives by a are differences between two such grids. In more, the liquid must be uniform. Its motion then changes
nothing, and dS/da is what the wall holds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghostfem.analyses.impedance import Response, SmallSignal
from ghostfem.analyses.spectrum import Spectrum
from ghostfem.analyses.state import State, Statistics
from ghostfem.arrays import Floats, Numbers
from ghostfem.errors import CaseError
from ghostfem.geometry.motion import places_of, with_walls_shifted
from ghostfem.linalg.flux_form import FluxFormVector
from ghostfem.physics.carrying import renew_sites
from ghostfem.physics.displacement import DisplacedLiquid, displaced_by, open_nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point
from ghostfem.physics.wall_species import KeptOnWall
from ghostfem.system.equations import Equations
from ghostfem.system.linearisation import Linearisation, sum_pieces

_SWING = 1e-4  # of the logarithm of the area, for the differences
_UNIFORM = 1e-6  # of a species' level


class _Swing(SmallSignal):
    def __init__(self, equations: Equations, state: State, wall: int, statistics: Statistics) -> None:
        problem = equations.problem
        super().__init__(equations, state, wall, statistics)
        self._at, self._name = equations.at(state.fields, 0.0, state.fields, state.bias), list(problem.walls)[wall]
        self._residual = _residual(equations, self._at)
        find = _by_moved_grids if problem.grid.dimension == 1 else _by_dilution
        self._by_area, self._by_rate = find(equations, self._at, self._name)

    def response(self, omega: float) -> Response:
        """To a unit change of ln(area). No circuit takes part."""
        linear = self._residual.with_storage(self._storage, self._storage.vector.nodal, 1j * omega)
        self._linear_step.solver.refresh()
        self._linear_step.load(linear.jacobian, self._units, self._gauge)
        forcing = FluxFormVector(self._by_area + 1j * omega * self._by_rate)
        no_bias = 0j * self._equations.no_bias
        fields = self._solve(linear, omega, forcing, no_bias, [])
        return Response(omega, fields, no_bias, 0.0, 0.0)

    def tension_with(self, change: Numbers) -> complex:
        """The change of the tension with that of the fields."""

        def slope(direction: Floats) -> float:
            points = (replace(self._at, fields=self._at.fields + step * direction) for step in (_SWING, -_SWING))
            ahead, behind = (self._equations.readings(at)[f"tension:{self._name}"] for at in points)
            return (ahead - behind) / (2 * _SWING)

        return complex(slope(change.real), slope(change.imag))


class Modulus(Spectrum):
    """Its `impedance` is E, for exp(i omega t)."""

    _kind_of_signal = _Swing
    _signal: _Swing

    def _value_of(self, response: Response, frequency: float) -> complex:
        return self._signal.tension_with(response.fields)


def _by_moved_grids(equations: Equations, at: Point, wall: str) -> tuple[Floats, Floats]:
    """dF/da, and dS/da + C."""
    problem = equations.problem
    radii = places_of(problem.cut, problem.walls[wall].wall.name)
    power = 2 if problem.case.domain.symmetry == "spherical" else 1  # of the radius, in the area
    ahead, behind = (_swung(problem, wall, radii * np.expm1(step / power)) for step in (_SWING, -_SWING))

    def slope(of: Callable[[Equations], Floats]) -> Floats:
        return (of(ahead) - of(behind)) / (2 * _SWING)

    by_area = slope(lambda moved: _residual(moved, at).value)
    by_rate = slope(lambda moved: moved.amounts(at) - _with_sites(moved.problem, equations.amounts(at), wall))
    if problem.species:
        by_rate += _carried(ahead, at, -slope(lambda moved: moved.problem.volumes))
    return by_area, by_rate


def _swung(problem: Problem, wall: str, shifts: Floats) -> Equations:
    return Equations(problem.moved(with_walls_shifted(problem.cut, {wall: shifts})))


def _residual(equations: Equations, at: Point) -> Linearisation:
    """Without the term that keeps a steady state's sums on unit area of a wall, which a swing dilutes."""
    terms = (term for term in equations.terms if not isinstance(term, KeptOnWall))
    return sum_pieces(equations.shape, (piece for term in terms for piece in term.residual(at)))


def _with_sites(problem: Problem, amounts: Floats, wall: str) -> Floats:
    renew_sites(problem, amounts, [wall])
    return amounts


def _carried(equations: Equations, at: Point, losses: Floats) -> Floats:
    """What the flow that takes away these volumes in unit time carries out of each node, if it is slow."""
    problem = equations.problem
    is_closed = ~problem.pockets.holding(open_nodes(problem))
    if (is_closed * np.abs(problem.pockets.sum(losses))).max() > _SWING * np.abs(losses).sum():
        raise CaseError("the liquid next to this wall reaches no wall that it could cross", "impedance.wall")
    liquid = next(term for term in equations.terms if isinstance(term, DisplacedLiquid))
    displaced = displaced_by(problem, losses)
    conductances = problem.diffusivity[: problem.species].min() * problem.geometry.edges[0].weights
    rate = _SWING / (np.abs(displaced.along_edges[0]) / (conductances + 1e-300)).max()  # of the cell Peclet number
    values = []
    for sign in (1, -1):
        liquid.displaced = displaced.times(sign * rate)
        values.append(_residual(equations, replace(at, lagged=None)).value)
    return (values[0] - values[1]) / (2 * rate)


def _by_dilution(equations: Equations, at: Point, wall: str) -> tuple[Floats, Floats]:
    problem = equations.problem
    liquid = at.fields[: problem.species, problem.cut.active]
    if (np.ptp(liquid, axis=1) > _UNIFORM * liquid.max(axis=1)).any():
        raise CaseError(
            "beyond one dimension a modulus needs a liquid that is uniform at rest, and so a thin double layer. Use "
            "spherical symmetry in one dimension; or give the radius a small swing in t, and follow it in time",
            "impedance.wall",
        )
    held, adlayer = np.zeros(equations.shape), problem.on_walls.adlayers[wall]
    for piece in equations.storage(at).at_nodes:
        if piece.wall == problem.walls[wall].index:
            held[next(iter(piece.into)), piece.nodes] += piece.value
    for name in adlayer.given.species:
        held[adlayer.rows[name], adlayer.nodes] = adlayer.areas * at.fields[adlayer.rows[name], adlayer.nodes]
    if adlayer.free is not None:  # new sites come with the new area
        held[adlayer.free] = -sum(held[adlayer.rows[name]] for name in adlayer.given.adsorbates)
    return 0 * held, held
