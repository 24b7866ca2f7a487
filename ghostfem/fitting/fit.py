"""Least squares in rounds: the grids and steps are chosen, frozen while the optimiser works, and checked again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.case.domain import DEFAULT_TOLERANCE
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.fitting.experiments import experiments_of
from ghostfem.fitting.judgement import judged
from ghostfem.fitting.objective import Objective
from ghostfem.fitting.parameters import bounds_of, parameters_of, settings_at
from ghostfem.fitting.result import Curve, FitResult
from ghostfem.simulation import numerics


@dataclass(frozen=True)
class FitOptions:
    """The settings of a fit.

    Attributes:
        tolerance_in_1d: That of the last rounds, in a case that states none. Accuracy costs little there.
        rough, settled: A round ends when a step lowers the sum of squares by less than this share. The first is for
            a round that a finer one will follow.
        least_step: It also ends at a step of the coordinates that is below this.
        same_curves, same_constant: A sensitivity is kept until the curves, or its coordinate, have changed by more.
        most_evaluations: In one round.
    """

    tolerance_in_1d: float = 2e-3
    rough: float = 2e-2
    settled: float = 1e-4
    least_step: float = 1e-4
    same_curves: float = 0.02
    same_constant: float = 0.02
    most_evaluations: int = 25
    most_rounds: int = 6


OPTIONS = FitOptions()


def fit(case: Case, *, on_progress: Callable[[FitResult], None] | None = None) -> FitResult:
    """Fit the keys in `fit.vary` to the files in `fit.data`. Read the result's `warnings`.

    Args:
        on_progress: Is called with the best point so far, each time that there is a better one.

    Raises:
        CaseError: For bad input.
        SolveError: If the case has no answer where the fit starts.
    """
    return Fitter(case).fitted({}, on_progress)


class Fitter:
    """Making one checks the case and reads its files."""

    def __init__(self, case: Case) -> None:
        if not isinstance(case, Case):
            raise CaseError(f"fit takes a Case, not {type(case).__name__}; read a file with load_case")
        if not case.fit:
            raise CaseError("is required: give the keys to `vary`, and each file under [[fit.data]]", "fit")
        self._case = case
        self._known: tuple[Floats, Floats] | None = None
        self.parameters = parameters_of(case)
        self.experiments = experiments_of(case)
        count = sum(len(one.used) * (1 + (one.quantity == "impedance")) for one in self.experiments)
        if count <= len(self.parameters):
            raise CaseError(f"{count} measured values cannot fix {len(self.parameters)} constants", "fit.data")

    def objective(self, x: Floats, tolerance: float | None = None) -> Objective:
        case = self._case.with_changes({"domain.tolerance": tolerance}) if tolerance else self._case
        return Objective(case, self.experiments, self.parameters, x)

    def fitted(self, start: Mapping[str, float], on_progress: Callable[[FitResult], None] | None) -> FitResult:
        """`start` has values by key, where the fit goes on from an earlier one."""
        domain = self._case.domain
        x = np.array([one.coordinate(start.get(one.key, one.start)) for one in self.parameters])
        x = np.clip(x, *bounds_of(self.parameters))
        finer = OPTIONS.tolerance_in_1d if domain.is_chosen and domain.dimension == 1 and not domain.tolerance else None
        allowed = finer or domain.tolerance or DEFAULT_TOLERANCE
        with numerics():
            objective = self.objective(x)
            for round_ in range(OPTIONS.most_rounds):
                is_rough = bool(finer) and not round_
                x, sensitivities, has_converged = self._optimised(objective, x, on_progress, is_rough=is_rough)
                frozen, objective = objective.values(x), self.objective(x, finer)
                changes = objective.series(
                    [model.values - old for model, old in zip(objective.models, frozen, strict=True)]
                )
                weight = max(np.sqrt(one.weight) for one in self.experiments)
                if has_converged and not is_rough and np.abs(np.concatenate(changes)).max() <= weight * allowed:
                    break
            else:
                has_converged = False
            result = self._result(objective, x, frozen, "completed")
            return judged(result, objective, self.parameters, x, sensitivities, has_converged=has_converged)

    def _optimised(
        self, objective: Objective, start: Floats, on_progress: Callable[[FitResult], None] | None, *, is_rough: bool
    ) -> tuple[Floats, Floats, bool]:
        """The best coordinates, the sensitivities there, and whether the optimiser ended by itself."""
        from scipy.optimize import least_squares

        least = np.inf

        def residuals(change: Floats) -> Floats:
            nonlocal least
            found = objective.residuals(start + change)
            if found @ found < least:
                least = float(found @ found)
                if on_progress:
                    on_progress(
                        self._result(objective, start + change, objective.values(start + change), "interrupted")
                    )
            return found

        if not np.isfinite(residuals(0 * start)).all():
            objective.values(start)  # which raises with the cause
            raise SolveError("The model's values are not finite where the fit starts. Start from other values.")
        # Counted from the start, the optimiser's first steps are no longer than 1.
        low, high = (bound - start for bound in bounds_of(self.parameters))
        found = least_squares(
            residuals,
            0 * start,
            lambda change: self._sensitivities(objective, start + change),
            (np.minimum(low, -1e-9), np.maximum(high, 1e-9)),
            ftol=OPTIONS.rough if is_rough else OPTIONS.settled,
            xtol=OPTIONS.least_step,
            gtol=None,
            max_nfev=OPTIONS.most_evaluations,
        )
        return start + found.x, found.jac, found.status > 0

    def _sensitivities(self, objective: Objective, x: Floats) -> Floats:
        """Each costs a run. A step that hardly changes the curves leaves those of the constants that hardly moved."""
        is_stale = np.ones(len(x), bool)
        found_at, slopes = self._known or (x, np.empty((len(objective.residuals(x)), len(x))))
        if self._known and np.abs(slopes @ (x - found_at)).max() < OPTIONS.same_curves:
            is_stale = np.abs(x - found_at) > OPTIONS.same_constant
        slopes = slopes.copy()
        if is_stale.any():
            slopes[:, is_stale] = objective.sensitivities(x, is_stale)
        self._known = np.where(is_stale, x, found_at), slopes
        return slopes.copy()

    def _result(self, objective: Objective, x: Floats, values: Sequence[Numbers], status: str) -> FitResult:
        """With no errors yet."""
        pairs = list(zip(self.experiments, values, strict=True))
        curves = [
            Curve(one.name, one.quantity, one.axes, one.values, ours, np.asarray(one.is_used)) for one, ours in pairs
        ]
        misses = [np.abs(curve.model - curve.data)[curve.is_used] for curve in curves]
        relative = _rms([miss / scale for miss, scale in zip(misses, objective.scales, strict=True)])
        kinds = {curve.quantity for curve in curves}
        rms = _rms(misses) if len(kinds) == 1 and "impedance" not in kinds else relative
        entries = {one.key: {"value": one.value(at), "error": None} for one, at in zip(self.parameters, x, strict=True)}
        case = self._case.with_changes(settings_at(self.parameters, x))
        result = FitResult(case, status, entries, rms, relative, curves)
        return replace(result, warnings=[f"{one.name}: {text}" for one in self.experiments for text in one.warnings])


def _rms(parts: Sequence[Floats]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(parts) ** 2)))
