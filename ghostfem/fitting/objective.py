"""What a fit makes least: the weighted differences between the models and the data, and their sensitivities."""

from collections.abc import Sequence

import numpy as np

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.fitting.experiments import Experiment
from ghostfem.fitting.frozen import FrozenModel
from ghostfem.fitting.parameters import Parameter, bounds_of, settings_at

_NUDGE = 3e-4  # of a coordinate. The solver's noise and the model's curvature then each cost a slope about 1e-4.


class Objective:
    """On the grids and steps that suit the coordinates x. `models` has one for each experiment.

    All currents have one scale, the largest that was measured, and so have all potentials. An impedance is relative
    to its own |Z|, and gives two series of residuals: the real parts and the imaginary ones.
    """

    def __init__(self, case: Case, experiments: Sequence[Experiment], parameters: Sequence[Parameter], x: Floats):
        self._experiments = experiments
        self._parameters = parameters
        self.models = [FrozenModel(case, experiment, settings_at(parameters, x)) for experiment in experiments]
        largest = {
            kind: max(np.abs(one.used).max() for one in experiments if one.quantity == kind)
            for kind in {experiment.quantity for experiment in experiments}
        }
        self.scales = [
            np.abs(one.used) if one.quantity == "impedance" else largest[one.quantity] for one in experiments
        ]
        self._latest: tuple[bytes, list[Numbers]] = (b"", [])

    def series(self, changes: Sequence[Numbers]) -> list[Floats]:
        """From a change of each experiment's values, at all of its rows, to the weighted series of those that count."""
        found = []
        for experiment, change, scale in zip(self._experiments, changes, self.scales, strict=True):
            weighted = np.sqrt(experiment.weight) * change[experiment.is_used].ravel() / scale
            found += [weighted.real, weighted.imag] if experiment.quantity == "impedance" else [weighted]
        return found

    def misfits(self, values: Sequence[Numbers]) -> list[Floats]:
        """The series of the models' values less the data."""
        return self.series([ours - one.values for ours, one in zip(values, self._experiments, strict=True)])

    def values(self, x: Floats) -> list[Numbers]:
        if x.tobytes() != self._latest[0]:
            self._latest = x.tobytes(), [model([settings_at(self._parameters, x)])[0] for model in self.models]
        return self._latest[1]

    def residuals(self, x: Floats) -> Floats:
        """Infinite where the case has no answer, so that the optimiser steps back."""
        try:
            return np.concatenate(self.misfits(self.values(x)))
        except (CaseError, SolveError):
            return np.full(sum(map(len, self.misfits([model.values for model in self.models]))), np.inf)

    def sensitivities(self, x: Floats, wanted: Bools | bool = True) -> Floats:
        """(residuals, the wanted coordinates). At a bound, or where the case ends, they look backwards."""
        nudges = np.where(x + _NUDGE < bounds_of(self._parameters)[1], _NUDGE, -_NUDGE)
        nudges = np.diag(nudges)[np.broadcast_to(wanted, len(x))]
        try:
            return self._differences(x, nudges)
        except (CaseError, SolveError):
            return self._differences(x, -nudges)

    def _differences(self, x: Floats, nudges: Floats) -> Floats:
        here = self.values(x)
        variants = [settings_at(self._parameters, x + change) for change in nudges]
        by_variant = zip(*(model(variants) for model in self.models), strict=True)
        changes = ([there - ours for there, ours in zip(values, here, strict=True)] for values in by_variant)
        return np.column_stack([np.concatenate(self.series(change)) for change in changes]) / nudges.sum(axis=1)
