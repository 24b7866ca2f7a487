"""The sum of a problem's terms:    d S(u)/dt + F(u, t) = 0."""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.physics.model import terms_of
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer, Piece, Point, Term
from ghostfem.system.dirichlet import FixedValues
from ghostfem.system.indexed import IndexedLinearisation, Layout
from ghostfem.system.linearisation import Linear, Linearisation, sum_pieces


@dataclass(eq=False, slots=True)
class Exchange:
    """What the walls and the bulk terms take, or how that changes.

    Attributes:
        outflows: (walls + 1, fields): what leaves through each wall, and then what the bulk terms take.
        charges: On each wall, with that which a thin double layer screens.
        currents: What ions carry out of the liquid through each wall.
        reports: The columns that pieces ask for.
    """

    outflows: Numbers
    charges: Numbers
    currents: Numbers
    reports: Numbers

    def __add__(self, other: "Exchange") -> "Exchange":
        return Exchange(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other), strict=True)))

    def __rmul__(self, factor: complex) -> "Exchange":
        return Exchange(*(factor * part for part in astuple(self)))


class Equations:
    """The terms of a problem, summed. `fixed` holds its Dirichlet conditions."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.terms = terms_of(problem)
        self.shape = (len(problem.unknowns.rows), problem.grid.size)
        self.fixed = FixedValues(self.shape, (condition for term in self.terms for condition in term.dirichlet()))
        self.no_bias = np.zeros(len(problem.unknowns.biases))
        self._storing, self._acting = self._with("storage"), self._with("residual")
        self._nonlinear = [[term for term in terms if not term.is_linear] for terms in (self._storing, self._acting)]
        self._limiting, self._layered = self._with("largest_share"), self._with("layers")
        self._with_energy = self._with("free_energy")
        self._reading = self._with("readings")
        self._with_laws = [term for term in self.terms if term.has_law]
        self._layouts: dict[tuple[int, ...], Layout] = {}

    def _with(self, method: str) -> list[Term]:
        """The terms that have a part in something."""
        return [term for term in self.terms if getattr(type(term), method) is not getattr(Term, method)]

    @staticmethod
    def of(problem: Problem) -> "Equations":
        """The problem's own, which are made only once."""
        if problem.equations is None:
            problem.equations = Equations(problem)
        return problem.equations

    def at(self, fields: Floats, t: float, lagged: Floats | None = None, bias: Floats | None = None) -> Point:
        """The point with these fields. With no `bias`, each wall has the potential that the case states."""
        return Point(fields, t, self.no_bias if bias is None else bias, lagged)

    def complete(self, densities: Floats) -> None:
        """Set the auxiliary row, from the species' densities."""
        for term in self.terms:
            term.complete(densities)

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        """How much of a Newton step all terms allow."""
        shares = [term.largest_share(at, step, bias_step) for term in self._limiting]
        return self.problem.ranks.min(min(shares, default=1.0))

    def check_laws(self, at: Point) -> None:
        """Raise LawError if some law has no admissible value here."""
        for term in self._with_laws:
            term.check_laws(at)

    def storage(self, at: Point) -> Linearisation:
        return sum_pieces(self.shape, (piece for term in self._storing for piece in term.storage(at)))

    def residual(self, at: Point) -> Linearisation:
        return sum_pieces(self.shape, (piece for term in self._acting for piece in term.residual(at)))

    def without_transport(self, at: Point) -> Linearisation:
        """Far cheaper than `residual`, and the same in the potential's row and in its pieces at nodes."""
        terms = (term for term in self._acting if not term.is_transport)
        return sum_pieces(self.shape, (piece for term in terms for piece in term.residual(at)))

    @cached_property
    def capacities(self) -> Floats | None:
        """(fields, nodes), with S = capacities * fields; or None if the storage is not linear."""
        return None if self._nonlinear[0] else self.storage(self.at(np.ones(self.shape), 0.0)).value

    def amounts(self, at: Point) -> Floats:
        """S."""
        return self.storage(at).value if self.capacities is None else self.capacities * at.fields

    def stage(self, at: Point, known: Floats, rate: float) -> Linear:
        """F + rate (S - known)."""
        if self.problem.grid.dimension > 1:
            return self.residual(at).with_storage(self.storage(at), known, rate)
        storing, acting = self._nonlinear
        stored: list[Piece] = [piece for term in storing for piece in term.storage(at)]
        pieces: list[Piece] = []
        counts = []
        for term in acting:
            pieces += term.residual(at)
            counts.append(len(pieces))
        layout = self._layouts.get(tuple(counts)) or self._new_layout(tuple(counts), at, stored, pieces)
        return IndexedLinearisation(layout, at.fields, stored, pieces, known, rate)

    def _new_layout(self, key: tuple[int, ...], at: Point, stored: list[Piece], pieces: list[Piece]) -> Layout:
        linear_stored: list[Piece] = [piece for term in self._storing if term.is_linear for piece in term.storage(at)]
        linear_pieces = [piece for term in self._acting if term.is_linear for piece in term.residual(at)]
        self._layouts[key] = Layout(self.problem, (linear_stored, linear_pieces), (stored, pieces))
        return self._layouts[key]

    def layers(self, at: Point) -> list[Layer]:
        return [layer for term in self._layered for layer in term.layers(at)]

    def readings(self, at: Point) -> dict[str, float]:
        return {column: value for term in self._reading for column, value in term.readings(at)}

    def free_energy(self, at: Point) -> float:
        """In units of RT, without the work of the sources that hold fixed nodes."""
        return self.problem.ranks.sum(sum([term.free_energy(at) for term in self._with_energy]))

    def exchange(
        self, linear: Linear, step: Numbers, bias_step: Numbers, remainder: Numbers | None, *, is_change: bool = False
    ) -> Exchange:
        """What is exchanged after a step, or with `is_change`, by how much the step changes that.

        The flows are those of the linearised equations, which balance whether or not Newton's method has quite
        converged. They also keep the digits of a step that is too small to change the fields, so a small current is
        right even where it is the difference of large ones.

        Args:
            step, bias_step: The change of the fields, and of the walls' potentials.
            remainder: The linearised residual after that change, or its change. Only its fixed nodes are read, so it
                may be None if there are none.
        """
        problem, rows = self.problem, self.problem.unknowns
        totals = linear.totals(step, bias_step, is_change=is_change)
        outflows = totals.outflows
        if remainder is not None:
            self.fixed.add_outflows(outflows, remainder)
        outflows = problem.ranks.sum(outflows)
        charges = -outflows[:-1, rows.potential]
        if self._nonlinear[0]:
            charges -= problem.ranks.sum(totals.held)[:, rows.densities] @ problem.valence
        currents = outflows[:-1, rows.densities] @ problem.charge_numbers
        return Exchange(outflows, charges, currents, problem.ranks.sum(totals.reports))
