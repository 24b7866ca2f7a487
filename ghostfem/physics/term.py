"""What a term of the equations is.

Summed over all terms, the equations are

    d S(u)/dt + F(u, t) = 0

for each field at each node. The storage S is what the node's control volume holds, and the residual F is the rate at
which that leaves it. A term states its part of S or F as *pieces*: values along edges or at nodes, each with its
derivatives. It knows nothing of dimension, of time steps or of solvers.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.control_volumes import Edges
from ghostfem.linalg.flux_form import EVERY_NODE, Nodes
from ghostfem.physics.data import InTime
from ghostfem.physics.gouy_chapman import Profile
from ghostfem.physics.problem import Problem


@dataclass(eq=False, slots=True)
class Point:
    """Where the terms are evaluated.

    Attributes:
        fields: (rows, nodes), as `unknowns` lists them.
        t: The time.
        bias: For each wall, how far its potential lies above the one that the case states.
        lagged: Earlier fields, from which a term may take coefficients that it does not differentiate; or None.
        flow: For a flow that is solved for, the volume that goes along each edge in unit time: (1, axes, nodes), at the
            edge's start. With thin double layers, which carry each species differently, there is a row for each. None
            stands for rest.
    """

    fields: Floats
    t: float
    bias: Floats
    lagged: Floats | None = None
    flow: Floats | None = None


@dataclass(eq=False, slots=True)
class AlongEdges:
    """A flux of one field, out of each edge's start and into its end. It conserves that field by its form.

    `by_start` and `by_end` map a field to the flux's derivative by its value at that end. A flux that runs along a
    `wall` may also have a derivative `by_bias`, by that wall's potential. Its derivatives by nodes `beyond` the edge's
    ends are only noted here, and enter the equations by an `AtNodes` that `keeps_amounts`.
    """

    field: int
    edges: Edges
    flux: Floats
    by_start: Mapping[int, Floats]
    by_end: Mapping[int, Floats]
    wall: int | None = None
    by_bias: Floats | None = None
    beyond: Sequence["Neighbours"] = ()


@dataclass(eq=False, slots=True)
class Neighbours:
    """Derivatives by a field at other nodes: that of value[entries[k]] by the field at nodes[k] is slopes[k]."""

    field: int
    entries: Ints
    nodes: Ints
    slopes: Floats


@dataclass(eq=False, slots=True)
class AtNodes:
    """A value at some nodes, such as an amount, a reaction's rate, or what crosses a wall.

    Attributes:
        into: For each field's equation, the multiple of the value that it gets. In F, a loss is positive.
        value: One entry for each of `nodes`, with its volume or area multiplied in.
        by: For each field that the value depends on, its derivative by that field at the same node.
        nodes: All by default. A node may occur more than once.
        wall: The index of the wall through which the value leaves or at which it is stored, or None for the bulk.
        by_bias: The derivative by that wall's potential.
        by_neighbours: Derivatives by other nodes of the same cells.
        report: The name of a column of the history, and the multiple of the value's sum that goes there.
        is_screened: Whether the value only counts for its wall, and stays out of the equations.
        keeps_amounts: Whether it changes no species' amount in any pocket, as a flux along edges does not.
    """

    into: Mapping[int, float]
    value: Floats
    by: Mapping[int, Floats] = field(default_factory=dict)
    nodes: Nodes = field(default_factory=lambda: EVERY_NODE)
    wall: int | None = None
    by_bias: Floats | None = None
    by_neighbours: Sequence[Neighbours] = ()
    report: tuple[str, float] | None = None
    is_screened: bool = False
    keeps_amounts: bool = False

    @property
    def depends_on_fields(self) -> bool:
        return bool(self.by or self.by_neighbours)


@dataclass(eq=False, slots=True)
class Dirichlet:
    """A field's values at some nodes of a wall. They replace its equations there, and the wall takes up the rest."""

    field: int
    wall: int
    nodes: Ints
    values: InTime
    follows_bias: bool = False


@dataclass(eq=False, slots=True)
class Layer:
    """The state of a double layer that is part of a wall. The arrays have one entry for each of `nodes`.

    Attributes:
        charge: The wall's charge density, which the layer screens.
        profile: The diffuse layer itself, with a row for each of `species`.
        shift: The potential of the neutral liquid outside that layer, against the node's.
        added: What the wall stores of each beyond the layer's excess, to be stable, over its density.
    """

    wall: int
    nodes: Ints
    areas: Floats
    charge: Floats
    profile: Profile
    species: Sequence[int]
    shift: Floats
    added: Floats

    @property
    def zeta(self) -> Floats:
        return self.profile.zeta


Piece = AlongEdges | AtNodes


class Term:
    """One physical effect. A subclass overrides `of`, and whichever of the other methods it has a part in.

    At every point a term yields the same pieces, with derivatives by the same fields, or else one other set of
    another length. Where their entries go is then worked out only once.

    Attributes:
        is_linear: Whether each piece is a constant matrix times the fields, so that it need be asked for only once.
            Such storage must depend on the node's own value of the stored field alone.
        has_law: Whether it evaluates a law of the case, and so may raise LawError.
        is_transport: Whether all its pieces are fluxes of species along edges.
    """

    is_linear = False
    has_law = False
    is_transport = False

    @classmethod
    def of(cls, problem: Problem) -> Iterable["Term"]:
        """The terms of this kind that a problem has: perhaps none, or one for each species or wall."""
        raise NotImplementedError

    def meet(self, terms: Sequence["Term"]) -> None:
        """Is called once with all of the problem's terms, for a term that builds on others."""

    def storage(self, at: Point) -> Iterable[AtNodes]:
        """The term's part of S."""
        return ()

    def residual(self, at: Point) -> Iterable[Piece]:
        """The term's part of F."""
        return ()

    def check_laws(self, at: Point) -> None:
        """Raise LawError if a law of the term has no admissible value here."""
        list(self.residual(at))

    def dirichlet(self) -> Iterable[Dirichlet]:
        """The nodal values that the term fixes."""
        return ()

    def free_energy(self, at: Point) -> float:
        """The term's part of the free energy, in units of RT."""
        return 0.0

    def layers(self, at: Point) -> Iterable[Layer]:
        """The double layers that the term holds, which Poisson's equation does not see."""
        return ()

    def readings(self, at: Point) -> Iterable[tuple[str, float]]:
        """Further columns of the history that follow from the fields alone, in the case's units."""
        return ()

    def lags(self, at: Point) -> bool:
        """Whether the residual here depends on `at.lagged`."""
        return False

    def complete(self, densities: Floats) -> None:
        """Set the term's auxiliary row from the species' densities, if it has that row."""

    def conversions(self) -> Iterable[Floats]:
        """The ways in which the term turns species into each other in the liquid, as each one's loss."""
        return ()

    def changes(self) -> Iterable[tuple[Floats, Bools]]:
        """The ways in which the term changes the species at a node, each with the nodes where it can."""
        return ()

    def largest_share(self, at: Point, step: Floats, bias_step: Floats) -> float:
        """How much of a Newton step may be taken before the term's derivatives mean nothing; or raise StepError."""
        return 1.0

    def warnings(self) -> Iterable[str]:
        """Doubts about the term's data."""
        return ()
