"""The amounts that nothing changes. Each makes F = 0 singular, and is the equation that a steady state then lacks."""

from dataclasses import dataclass, replace

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints, Numbers
from ghostfem.linalg.flux_form import NodeBlock
from ghostfem.physics.mass_action import null_space
from ghostfem.physics.mobility import mobile_nodes
from ghostfem.physics.problem import Problem
from ghostfem.system.bordering import Condition
from ghostfem.system.equations import Equations
from ghostfem.system.gauge import PENALTY_STRENGTH
from ghostfem.system.linearisation import Linearisation


@dataclass(frozen=True, eq=False)
class ConservedAmounts:
    """The conserved sums of species in each pocket. With no reactions, each is one species that no reservoir holds.

    weights[k, s, pocket] is the weight of species s in the sum that species k leads. It is 1 for s = k, and all
    are 0 if k leads none.
    """

    problem: Problem
    weights: Floats

    @staticmethod
    def of(equations: Equations) -> "ConservedAmounts":
        """A sum is closed if it has no fixed node, and no piece that depends on the fields changes it."""
        problem = equations.problem
        count = problem.potential
        changes = list(np.eye(count))
        acts_in = [problem.pockets.holding(fixed) for fixed in equations.fixed.mask[:count]]
        on_walls = problem.on_walls
        acts_in[on_walls.rows] = [~problem.pockets.holding(areas > 0) for areas in on_walls.areas]
        acts_in[on_walls.rows.stop :] = [np.ones(problem.pockets.count, bool)] * (count - on_walls.rows.stop)
        at_first = equations.at(problem.fields_of(problem.initial), 0.0)
        for piece in [] if np.all(acts_in) else equations.without_transport(at_first).at_nodes:
            if (piece.depends_on_fields or piece.report) and not piece.keeps_amounts:
                changes.append(np.array([piece.into.get(species, 0.0) for species in range(count)]))
                is_reached = np.zeros(problem.grid.size, bool)
                is_reached[piece.nodes] = True
                acts_in.append(problem.pockets.holding(is_reached & problem.cut.active))
        kinds, kind_of_pocket = np.unique(acts_in, axis=1, return_inverse=True)
        bases = [null_space(np.array(changes)[acting]) for acting in kinds.T]
        return ConservedAmounts(problem, np.stack(bases, axis=-1)[..., kind_of_pocket.ravel()])

    @property
    def leads(self) -> Bools:
        """(species, pockets): where each species leads a sum."""
        return np.einsum("kkp->kp", self.weights) != 0

    @property
    def members(self) -> Bools:
        """(species, pockets): where each species is part of a sum."""
        return self.weights.any(axis=0)

    def totals(self, amounts: Floats) -> Floats:
        """(species, pockets): each sum of nodal amounts (fields, nodes)."""
        return self.totals_by_pocket(self.problem.pockets.sum(amounts[: self.problem.potential]))

    def totals_by_pocket(self, amounts: Floats) -> Floats:
        """The same from each species' amount in each pocket."""
        return np.einsum("ksp,sp->kp", self.weights, amounts)

    def borders(self, storage: Linearisation, units: Floats, wanted: Floats) -> tuple[list[NodeBlock], list[Condition]]:
        """Penalties that make the Jacobian regular, and the conditions that bring the sums to their `wanted` totals.

        A penalty is a weak contact with a reservoir: it ties the electrochemical potential at one node. Tying the
        density would not do, since neutrality already ties the ions' densities to each other.
        """
        problem = self.problem
        missing = wanted - self.totals(storage.value)
        penalties, conditions = [], []
        for leader in np.flatnonzero(self.leads.any(axis=1)).tolist():
            if leader < problem.species:
                conductance = problem.diffusivity[leader] * problem.geometry.connectivity
                mobile = mobile_nodes(problem, leader)
            else:
                areas = problem.on_walls.areas[leader - problem.species]
                conductance, mobile = problem.diffusivity[leader] * areas / problem.grid.spacing**2, None
            reach = conductance if mobile is None or not mobile.any() else conductance * mobile
            peaks = problem.pockets.peaks(reach * units[leader])
            is_pinned = self.leads[leader] & (peaks >= 0)
            pins: Ints = peaks[is_pinned]
            stiffness = PENALTY_STRENGTH * conductance[pins]
            pulls = stiffness * units[leader, pins]
            # The whole sum is tied, since a reaction may leave nothing of its leader.
            for member, weights in enumerate(self.weights[leader]):
                if weights.any():
                    penalties.append(NodeBlock(leader, member, pins, weights[is_pinned] * stiffness))
            if problem.unknowns.has_field:
                penalties.append(NodeBlock(leader, problem.potential, pins, problem.valence[leader] * pulls))

            def column(leader: int = leader, pins: Ints = pins, pulls: Floats = pulls) -> Floats:
                values = np.zeros(units.shape)
                values[leader, pins] = pulls
                return values

            def measure(step: Floats, leader: int = leader) -> Floats:
                return self.totals((storage.jacobian @ step).total)[leader]

            conditions.append(Condition(column, measure, missing[leader], self.leads[leader]))
        return penalties, conditions

    def keeping(self, conditions: list[Condition], gained: Numbers) -> list[Condition]:
        """Those conditions, for a step that leaves the sums as they are, though these nodal amounts are added."""
        targets = -self.totals(gained)[self.leads.any(axis=1)]
        return [replace(condition, target=target) for condition, target in zip(conditions, targets, strict=True)]
