"""The force of the species on the liquid:    f = -RT (rho grad Phi + sum n grad U),    rho = sum z n.

U is a species' stated energy. With the osmotic pressure Pi, the same force is

    f = grad Pi - RT sum n grad mu,        mu = ln n + psi.

On the grid, only the second form is exactly a gradient in equilibrium, so that nothing flows. But in neutral liquid it
is the small difference of large terms, and its error would stir the liquid. So the second form is taken while it lies
between the first form's values at an edge's two ends, as it does in equilibrium, and else their mean.
"""

from functools import cached_property

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.flow.staggered import WetEdges
from ghostfem.physics.drift import Drift, Drifts, Migration
from ghostfem.physics.scharfetter_gummel import scharfetter_gummel
from ghostfem.physics.term import AlongEdges, Piece, Point, Term
from ghostfem.system.equations import Equations
from ghostfem.system.linearisation import sum_pieces

# The second form is corrected by at most this times the sizes of its terms, which vanish in any equilibrium.
_MOST_CORRECTION = 2.0


class BodyForce:
    """In units of RT. False if the species exert none."""

    def __init__(self, equations: Equations, wet: WetEdges) -> None:
        self._equations, self._wet = equations, wet
        self._problem = problem = equations.problem
        self._at_first = at = equations.at(problem.fields_of(problem.initial), 0.0)
        drifts = [term for term in equations.terms if isinstance(term, Drift) and not term.is_flow]
        self._mutual = [term for term in drifts if term.osmotic_pressure(at) is not None]
        self._stated = [term for term in drifts if term not in self._mutual and not isinstance(term, Migration)]
        self._whole = [Drifts(drifts, species) for species in range(problem.species)]
        self._external = [Drifts(self._stated, species) for species in range(problem.species)]

    def __bool__(self) -> bool:
        return bool(self._problem.valence.any() or self._stated)

    def on_species(self, at: Point) -> Floats:
        """(species, edges): -n (the rise of mu), with Scharfetter and Gummel's mean of n."""
        wet, forces = self._wet, []
        for density, drifts in zip(at.fields, self._whole, strict=False):
            rise = wet.rise @ drifts.whole_energy(at).value
            forces.append(scharfetter_gummel(np.ones(1), density[wet.starts], density[wet.ends], rise).flux)
        return np.array(forces)

    def pushes(self, at: Point, on_species: Floats) -> Floats:
        """The force along each edge, times its length."""
        problem, wet = self._problem, self._wet
        densities = at.fields[: problem.species]
        osmotic = densities.sum(axis=0) + np.sum([term.osmotic_pressure(at) for term in self._mutual], axis=0)
        balanced = wet.rise @ osmotic + on_species.sum(axis=0)

        ends = np.array([wet.starts, wet.ends])
        plain = -self._charge(at)[ends] * (wet.rise @ at.fields[problem.potential])
        for density, energies in zip(densities, self._external if self._stated else (), strict=False):
            plain -= density[ends] * (wet.rise @ energies.whole_energy(at).value)
        middle, reach = plain.mean(axis=0), np.abs(plain[1] - plain[0]) / 2
        off = balanced - middle
        # It falls back to the middle smoothly, so that iterations have no jump to trip over.
        wanted = middle + off * (reach / np.maximum(np.abs(off), reach + 1e-300)) ** 2
        allowed = _MOST_CORRECTION * np.abs(on_species).sum(axis=0)
        return balanced + np.clip(wanted - balanced, -allowed, allowed)

    def _charge(self, at: Point) -> Floats:
        """rho at the nodes, as Poisson's equation gives it from Phi.

        In an iterate, sum z n itself is off by far more than the faint charge of a neutral liquid.
        """
        problem = self._problem
        charge = problem.charge(at.fields[: problem.potential], at.t, with_fixed=False)
        pieces = [piece for term in self._electrostatics for piece in term.residual(at) if self._is_electric(piece)]
        unbalanced = sum_pieces(self._equations.shape, pieces).value[problem.potential]
        is_solved = (problem.volumes > 0) & ~self._equations.fixed.mask[problem.potential]
        charge[is_solved] += unbalanced[is_solved] / problem.volumes[is_solved]
        return np.where(self._belongs_to_a_layer, 0.0, charge)

    def _is_electric(self, piece: Piece) -> bool:
        return self._problem.potential in ([piece.field] if isinstance(piece, AlongEdges) else piece.into)

    @cached_property
    def _electrostatics(self) -> list[Term]:
        return [term for term in self._equations.terms if any(map(self._is_electric, term.residual(self._at_first)))]

    @cached_property
    def _belongs_to_a_layer(self) -> Bools:
        """At a wall whose layer is thin or left out, the current's field ends on a charge that stands for it."""
        is_there = np.zeros(self._problem.grid.size, bool)
        for conditions in self._problem.walls.values():
            if conditions.is_thin or (conditions.has_no_layer and conditions.potential):
                is_there[conditions.wall.nodes] = True
        return is_there
