"""Newton's method by PETSc's SNES, with the damping that strong double layers need."""

from collections import Counter
from typing import Any

import numpy as np

from fenicsx_reference.implicit.equations import Equations
from fenicsx_reference.implicit.solvers import configure, with_held_rows
from fenicsx_reference.matrices import PETSc, apply
from ghostfem.arrays import Floats
from ghostfem.errors import CaseError, StepError

_LARGEST_EXPONENT = 3.0  # by which one iteration may change a Boltzmann factor
_LEAST_KEPT = 0.01  # of a density, by an iteration that is still far from the solution
_FAR = 0.1
_GUARDED = 8  # iterations
# A change is relative to a density plus this share of its species' largest.
_FLOOR = 1e-5
_FAINTEST = 1e-8  # that largest counts as no less than this, in the unit of density or of a wall's typical amount
# Below this size, a step that has stopped shrinking is round-off.
_ROUND_OFF = 1e-5
# An old Jacobian serves while each step is at most this share of the last, and the stage's length is within a factor.
_GOOD_CONTRACTION, _SAME_LENGTH = 0.25, 1.35
_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.startswith("DIVERGED")}


class Newton:
    def __init__(self, equations: Equations, method: str, statistics: Counter[str]) -> None:
        self._equations, self._data, self._statistics = equations, equations.data, statistics
        data, space = equations.data, equations.space
        equations.linearise(data.initial)
        self._whole = self._matrix = with_held_rows(equations.jacobian, data.is_held)
        # A wall's species exist at few nodes. Their idle rows would make the factors several times as costly.
        self._is_kept, self._kept_rows = np.ones_like(data.is_held), None
        if data.adlayers and method == "mumps":
            self._is_kept[:, data.count : data.amounts] = data.capacities[:, data.count :] > 0
            rows = np.flatnonzero(self._is_kept) + self._whole.getOwnershipRange()[0]
            self._kept_rows = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=space.comm)
            self._matrix = self._whole.createSubMatrix(self._kept_rows, self._kept_rows)
        self._solution, residual = self._matrix.createVecs()
        self._made_for: tuple[float, bool, np.ndarray] | None = None
        self._reacts = np.zeros(space.size, bool)
        for name, reactions in data.wall_reactions.items():
            self._reacts |= space.on_wall[name] & any(one.electrons for one in reactions)
        # An old Jacobian spoils the balance of what reacts on a wall. If its rate constants are fixed, it does so
        # only slightly, which is worth it where factors are costly.
        reacts_with_electrons = any(one.electrons for some in data.wall_reactions.values() for one in some)
        is_worth_it = space.dimension > 1 and not (data.case.depends_on_time or reacts_with_electrons)
        self._starts_afresh = any(data.wall_reactions.values()) and not is_worth_it
        self._faintest = _FAINTEST * np.r_[np.ones(data.count), data.levels[data.count :]]

        self._snes = snes = PETSc.SNES().create(space.comm)
        snes.setFunction(self._evaluate, residual)
        snes.setJacobian(self._linearise, self._matrix)
        snes.getLineSearch().setType("basic")
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._judge)
        snes.setTolerances(max_it=1000)
        try:
            configure(snes, "", method)
        except PETSc.Error as error:
            raise CaseError(f"PETSc does not accept its options: {str(error).splitlines()[-1]}") from None

    def close(self) -> None:
        """PETSc holds the callbacks, and through them everything else."""
        self._snes.destroy()

    def solve(self, guess: Floats, tolerance: float, most_iterations: int, *, may_lag: bool) -> tuple[Floats, Floats]:
        """The fields that solve the posed problem, and the residual there. Raises StepError.

        With `may_lag`, the Jacobian and its factors are kept for as long as they serve.
        """
        equations = self._equations
        self._tolerance, self._most_iterations, self._may_lag = tolerance, most_iterations, may_lag
        self._sizes: list[float] = []
        self._is_fresh = self._has_settled = self._may_undershoot = False
        self._solution.array[:] = np.where(equations.is_held, equations.held_values, guess)[self._is_kept]
        with np.errstate(all="ignore"):
            self._snes.solve(None, self._solution)
        self._statistics["newton_iterations"] += self._snes.getIterationNumber()
        self._statistics["linear_iterations"] += self._snes.getLinearSolveIterations()
        # PETSc may call it convergence when a residual that is not finite stops its line search.
        if (reason := self._snes.getConvergedReason()) < 0 or not self._has_settled:
            self._made_for = None
            for key in equations.broken_laws():
                raise StepError(f"{key} is not finite, or has the wrong sign, at the values that the run has reached")
            raise StepError(f"Newton's method failed with PETSc's {_REASONS.get(reason, 'line search')}")
        return self._fields(self._solution), self._residual

    def without_round_off(self, residual: Floats) -> Floats:
        """The residual at the held values is what crosses the walls. Where a species is plentiful, drift and diffusion
        cancel in it, and their round-off may exceed a small net flux, such as a junction's in reverse.

        One more of Newton's steps removes that error. It is too small to be added to the fields, so it acts on the
        residual alone.
        """
        equations, (step, left) = self._equations, self._matrix.createVecs()
        left.array[:] = np.where(equations.is_held, 0, residual)[self._is_kept]
        self._snes.getKSP().solve(left, step)
        return residual - np.where(equations.is_held, apply(equations.jacobian, self._fields(step)), 0)

    def _fields(self, vector: Any) -> Floats:
        fields = np.zeros(self._is_kept.shape)
        fields[self._is_kept] = vector.array_r
        return fields

    def _evaluate(self, _: Any, solution: Any, residual: Any) -> None:
        self._residual = self._equations.residual(self._fields(solution))
        residual.array[:] = np.where(self._equations.is_held, 0, self._residual)[self._is_kept]

    def _linearise(self, _: Any, solution: Any, *matrices: Any) -> None:
        equations = self._equations
        self._is_fresh = not self._still_serves()
        if self._is_fresh:
            equations.linearise(self._fields(solution))
            with_held_rows(equations.jacobian, equations.is_held, self._whole)
            if self._kept_rows is not None:
                self._whole.createSubMatrix(self._kept_rows, self._kept_rows, self._matrix)
            self._made_for = equations.length, equations.storage, equations.is_held
            self._statistics["linear_setups"] += 1

    def _still_serves(self) -> bool:
        if not self._may_lag or self._made_for is None:
            return False
        equations, sizes = self._equations, self._sizes
        length, storage, is_held = self._made_for
        if len(sizes) == 1:
            return sizes[0] < _FAR or (self._is_fresh and not self._data.charges.any())
        if sizes:
            return sizes[-1] < min(_FAR, _GOOD_CONTRACTION * sizes[-2])
        if self._starts_afresh:
            return False
        is_same = storage == equations.storage and 1 / _SAME_LENGTH < equations.length / length < _SAME_LENGTH
        return is_same and not equations.space.largest((is_held != equations.is_held).ravel())

    def _damp(self, solution: Any, correction: Any) -> bool:
        """SNES subtracts the correction. Where a density follows the potential, the linear model holds for a few
        thermal volts only. An ohmic drop, which leaves the densities alone, is not limited."""
        data, count = self._data, self._data.amounts
        fields, step = self._fields(solution), -self._fields(correction)
        densities = fields[:, :count]
        highest = self._equations.space.largest(np.abs(fields))
        relative = np.abs(step[:, :count]) / (np.abs(densities) + _FLOOR * np.maximum(highest[:count], self._faintest))
        drop = np.abs(step[:, data.potential])
        exponents = np.minimum(np.abs(data.charges) * drop[:, None], relative[:, : data.count]).max(axis=1, initial=0)
        exponents = np.maximum(exponents, drop * self._reacts)
        sizes = np.maximum(relative.max(axis=1, initial=0), drop / (1 + highest[data.potential]))
        others = np.abs(step[:, data.potential + 1 :]).max(axis=1, initial=0)
        for adlayer in data.adlayers.values():
            others = np.maximum(others, np.abs(adlayer.own(step) @ adlayer.energy_slopes).max(axis=1))
        exponents, sizes = np.maximum(exponents, others), np.maximum(sizes, others)
        exponent, size = self._equations.space.largest(np.nan_to_num(np.c_[exponents, sizes], nan=1e300))
        self._sizes.append(size)
        step *= _LARGEST_EXPONENT / max(exponent, _LARGEST_EXPONENT)
        # A product of amounts has a second root, at which they are negative.
        may_stray = bool(data.adlayers or data.case.laws) and size > _FAR and len(self._sizes) <= _GUARDED
        # In flat cells, a strong field along a wall that has drained them leaves a solution that is slightly negative.
        is_stuck = len(self._sizes) > 2 and abs(size / self._sizes[-2] - 1) < 0.01
        self._may_undershoot |= is_stuck and bool(data.adlayers) and self._equations.storage
        if (exponent > _FAR or may_stray) and not self._may_undershoot:
            least = (_LEAST_KEPT - 1) * np.maximum(densities, 0) - np.minimum(densities, 0)
            step[:, :count] = np.maximum(step[:, :count], least)
        correction.array[:] = -step[self._is_kept]
        return True

    def _judge(self, _: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """By the size of the steps. The residual's rows differ too widely for its norm to mean anything."""
        reasons, sizes = PETSc.SNES.ConvergedReason, self._sizes
        if not sizes:
            return reasons.ITERATING
        contraction = sizes[-1] / sizes[-2] if len(sizes) > 1 else 0.5
        left = sizes[-1] * min(1, 2 * contraction) if sizes[-1] < 1e3 * self._tolerance else sizes[-1]
        is_round_off = self._is_fresh and len(sizes) > 2 and sizes[-1] < _ROUND_OFF and contraction > 0.7
        if left < self._tolerance or is_round_off:
            self._has_settled = True
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if iteration >= self._most_iterations else reasons.ITERATING
