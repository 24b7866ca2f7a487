"""How far a finished fit can be trusted: the errors of its constants, which are not fixed, and whether it fits."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.errors import CaseError, SolveError
from ghostfem.fitting.objective import Objective
from ghostfem.fitting.parameters import Parameter
from ghostfem.fitting.result import Curve, FitResult
from ghostfem.fitting.uncertainty import Noise, covariance

_UNDETERMINED = 0.5  # the error of a coordinate
_AT_A_BOUND = 1e-3  # as a coordinate
_TIED = 0.98  # a correlation
_POOR_FIT = 0.025  # the slow part of a file's residuals, over the largest value of all files
_FAINT_FILE = 0.4  # a file's values count as at least this share of that


def judged(
    result: FitResult,
    objective: Objective,
    parameters: Sequence[Parameter],
    x: Floats,
    sensitivities: Floats,
    *,
    has_converged: bool,
) -> FitResult:
    """With its errors and its warnings. The objective's models were made at x."""
    series = objective.misfits([curve.model for curve in result.curves])
    bias = np.zeros(len(sensitivities))
    with suppress(CaseError, SolveError):  # the model's own warnings then say that its error is unknown
        bias = np.concatenate(objective.series([model.discretisation_error() for model in objective.models]))
    by_series = np.split(sensitivities, np.cumsum([len(part) for part in series])[:-1])
    covariances = covariance(by_series, [Noise.of(part) for part in series], bias)
    errors = np.sqrt(covariances.diagonal()) + 1e-300
    correlations = np.clip(covariances / errors / errors[:, None], -1, 1)
    entries = {
        one.key: {"value": one.value(at), "error": float(one.slope(at) * error)}
        for one, at, error in zip(parameters, x, errors, strict=True)
    }
    is_bound = [np.abs(np.subtract(one.bounds, at)).min() < _AT_A_BOUND for one, at in zip(parameters, x, strict=True)]
    # One that starts near 0 is judged by its size at the end.
    sizes = np.array(
        [
            1 if one.is_logarithmic else max(1, abs(one.value(at)) / one.scale)
            for one, at in zip(parameters, x, strict=True)
        ]
    )
    is_loose = errors > _UNDETERMINED * sizes
    keys = list(entries)
    warnings = [*result.warnings, *dict.fromkeys(text for model in objective.models for text in model.warnings)]
    warnings += _about_the_curves(result.curves)
    warnings += [_not_determined(keys, index, is_loose * correlations) for index in np.flatnonzero(is_loose).tolist()]
    warnings += [
        f"{key} ended at a bound, so the data would take it further, and its error means little. Widen fit.bounds."
        for key, bound, loose in zip(keys, is_bound, is_loose, strict=True)
        if bound and not loose
    ]
    if not has_converged:
        warnings.append("The fit had not settled when it ended. Start again from these values, or vary fewer keys.")
    undetermined = [key for key, bound, loose in zip(keys, is_bound, is_loose, strict=True) if bound or loose]
    return replace(result, parameters=entries, correlations=correlations, undetermined=undetermined, warnings=warnings)


def _not_determined(keys: Sequence[str], index: int, correlations: Floats) -> str:
    tied = [key for other, key in enumerate(keys) if other != index and abs(correlations[index, other]) > _TIED]
    cause = f"a change of {' and '.join(tied)} makes up for it" if tied else "the curves hardly depend on it here"
    return f"The data cannot determine {keys[index]}: {cause}. Leave it out of fit.vary, or add data that show it."


def _about_the_curves(curves: Sequence[Curve]) -> Iterator[str]:
    for curve in curves:
        data, model = curve.data[curve.is_used], curve.model[curve.is_used]
        misses = (model - data) / (np.abs(data) if curve.quantity == "impedance" else np.abs(data).max())
        noises = [Noise.of(part) for part in (misses.real, misses.imag)]
        systematic = np.sqrt(sum(noise.variance * noise.share * noise.rho for noise in noises))
        largest = max(np.abs(one.data[one.is_used]).max() for one in curves if one.quantity == curve.quantity)
        share = 1 if curve.quantity == "impedance" else np.abs(data).max() / largest
        if systematic * max(share, _FAINT_FILE) > _POOR_FIT:
            size = "|Z|" if curve.quantity == "impedance" else f"its largest {curve.quantity}"
            hint = "Look at the residuals for what the case lacks, or start from other values."
            if curve.quantity == "current" and (data @ model <= 0 or np.abs(model).max() < 0.05 * np.abs(data).max()):
                hint = "If a reduction is positive in that file, give it sign = -1."
            off = f"it is off by {systematic:.1%} of {size}, beyond the noise"
            yield f"The model does not fit {curve.name}: {off}. {hint}"
