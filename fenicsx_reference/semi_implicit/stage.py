"""One implicit stage: every species and the potential in a single linear system."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from fenicsx_reference.compiling import compiled
from fenicsx_reference.gauge import Gauge
from fenicsx_reference.matrices import SAME_PATTERN, PETSc, add_form, apply, assembled
from fenicsx_reference.semi_implicit import forms
from fenicsx_reference.semi_implicit.linear import LinearSolver
from fenicsx_reference.semi_implicit.preconditioner import StagePreconditioner
from fenicsx_reference.semi_implicit.problem import Problem
from ghostfem.arrays import Bools, Floats
from ghostfem.errors import StepError

# The relative change of the coefficients at which extra iterations cost as much as a new set-up.
_STALE_AT = {"mumps": 0.2, "iterative": 0.3}


@dataclass(frozen=True)
class Stage:
    slope: Floats  # (S, N): dn/dt
    potential: Floats  # (N,)
    inflows: Floats  # (W, S): through each wall


@dataclass(frozen=True)
class _Prepared:
    """What the factors or the multigrid levels were made for."""

    mobility: Floats
    length: float
    held: Bools


class StageSystem:
    """Its vectors are (N, S + 1): the formulation's unknowns at each node, with the potential last."""

    def __init__(self, problem: Problem, gauge: Gauge, formulation: str, method: str, statistics: Counter[str]) -> None:
        self._problem, self._gauge = problem, gauge
        space, count = problem.space, len(problem.valence)
        self._to_unknowns = np.array([np.ones(2), problem.valence]) if formulation == "cq" else np.eye(count)
        self._to_densities = np.linalg.inv(self._to_unknowns)
        coupled = fem.functionspace(space.mesh, ("Lagrange", space.degree, (count + 1,)))
        if not np.array_equal(coupled.dofmap.list, space.scalars.dofmap.list):
            raise RuntimeError("dolfinx numbers the nodes of scalar and blocked spaces differently")

        self._mobility = [space.function() for _ in range(count)]
        numbers = list(forms.constants(coupled, [problem.permittivity, *problem.diffusivity, *problem.valence]))
        between_nodes = space.degree > 1 and problem.case.method.mobility == "clipped"
        mobility = [forms.magnitude(values) if between_nodes else values for values in self._mobility]
        given = forms.Coefficients(numbers[0], numbers[1 : count + 1], numbers[count + 1 :], mobility)
        weak = (forms.cq_problem if formulation == "cq" else forms.species_problem)(coupled, given)

        self._drift = compiled(weak.drift)
        # Blocks assemble faster, but PETSc's multigrid and most other solvers take only scalar rows.
        blocked = method == "mumps" and not any(map(PETSc.Options().hasName, ("pc_type", "pc_factor_mat_solver_type")))
        self._system = assembled(self._drift, petsc.create_matrix(self._drift, "baij" if blocked else "aij"))
        self._diffusion = assembled(compiled(weak.diffusion), self._system.duplicate())
        self._instant = assembled(compiled(weak.storage + weak.poisson), self._system.duplicate())
        for wall in problem.walls:
            if wall.capacitance:
                capacitance = forms.constants(coupled, [wall.capacitance])
                layer = forms.stern_layer(coupled, capacitance, space.walls[wall.name])
                add_form(self._instant, compiled(layer))
        self._preconditioner = StagePreconditioner(problem, self._instant) if method == "iterative" else None
        self._solver = LinearSolver(self._system, method, "", statistics, self._preconditioner)
        self._prepared: _Prepared | None = None
        self._last_potential = np.zeros(space.size)
        self._stale_at = _STALE_AT[method]
        exchanging = problem.in_reservoir[problem.valence != 0].any(axis=0)
        self._open_and_floating = gauge.floating & (space.piece_totals(exchanging.astype(float)) > 0)

    def solve(self, start: Floats, frozen: Floats, t: float, length: float) -> Stage:
        """Find n and Phi at time t with n = start + length * dn/dt, the mobility being taken from `frozen`."""
        mobility = self._problem.mobility(frozen)
        self._assemble(mobility, length)
        if self._prepared and self._still_serves(self._prepared, mobility, length):
            self._solver.update(self._system, self._prepared.held, keep_preconditioner=True)
            with suppress(StepError):  # a new set-up may yet succeed
                return self._solve(start, t, length)
        self._prepare(mobility, length)
        return self._solve(start, t, length)

    def _solve(self, start: Floats, t: float, length: float) -> Stage:
        problem, space, forcing = self._problem, self._problem.space, self._problem.forcing(t)
        amounts = np.array([apply(space.mass, density) for density in start]) + length * forcing.supply
        charge = apply(space.mass, forcing.fixed_charge) + forcing.wall_charge
        charge -= space.volumes * self._gauge.mean(problem.valence @ amounts + charge)
        right_side = self._pack(amounts, charge)
        held_start = np.where(problem.in_reservoir, forcing.reservoirs, start)
        # The last potential is the better guess, unless it belongs to an initial layer that has since collapsed.
        potentials = forcing.electrodes, np.where(problem.on_electrode, forcing.electrodes, self._last_potential)
        solution = self._solver.solve(right_side, *(self._pack(held_start, guess) for guess in potentials))
        if self._open_and_floating.any():
            solution += self._background_correction(solution, charge)
        inflows = forcing.wall_inflows
        if problem.has_reservoirs:
            inflows = problem.inflows(forcing, self._densities(apply(self._system, solution) - right_side) / length)
        self._last_potential = self._gauge.centred(solution[:, -1])
        return Stage((self._densities(solution) - start) / length, self._last_potential, inflows)

    def _assemble(self, mobility: Floats, length: float) -> None:
        for function, values in zip(self._mobility, mobility, strict=True):
            self._problem.space.assign(function, values)
        assembled(self._drift, self._system)
        self._system.axpy(1.0, self._diffusion, SAME_PATTERN)
        self._system.scale(length)
        self._system.axpy(1.0, self._instant, SAME_PATTERN)

    def _prepare(self, mobility: Floats, length: float) -> None:
        problem = self._problem
        held_potential = problem.on_electrode | self._gauge.pins(problem.conductivity(mobility))
        self._prepared = _Prepared(mobility, length, np.column_stack([problem.in_reservoir.T, held_potential]))
        self._solver.update(self._system, self._prepared.held)
        if self._preconditioner:
            self._preconditioner.update(self._system, self._prepared.held, mobility, length)

    def _still_serves(self, prepared: _Prepared, mobility: Floats, length: float) -> bool:
        """Whether the coefficients have changed so little, at every node, that iterating beats a new set-up."""
        problem = self._problem
        change = length * problem.conductivity(np.abs(mobility - prepared.mobility))
        response = problem.permittivity + length * problem.conductivity(prepared.mobility)
        within = problem.space.largest(change - self._stale_at * response) <= 0
        return bool(within and abs(length / prepared.length - 1) <= self._stale_at)

    def _background_correction(self, solution: Floats, charge: Floats) -> Floats:
        """Reservoirs change a floating piece's charge, so its background is one more unknown, found by bordering."""
        space, valence = self._problem.space, self._problem.valence
        unit_charge = space.volumes * self._open_and_floating[space.pieces]
        nothing = np.zeros_like(solution)
        response = self._solver.solve(self._pack(self._densities(nothing), unit_charge), nothing)
        excess, gain = (
            space.piece_totals(space.volumes * (valence @ self._densities(fields)) + load)
            for fields, load in ((solution, charge), (response, unit_charge))
        )
        change = np.divide(-excess, gain, out=np.zeros_like(gain), where=self._open_and_floating)
        return change[space.pieces, None] * response

    def _pack(self, by_species: Floats, last: Floats) -> Floats:
        return np.column_stack([(self._to_unknowns @ by_species).T, last])

    def _densities(self, vector: Floats) -> Floats:
        return self._to_densities @ vector[:, :-1].T
