"""The steps of an earlier run, taken again, so that the results change smoothly with the case's numbers."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from ghostfem.case.model import Case
from ghostfem.stepping.control import StepControl, Target
from ghostfem.stepping.stepper import Attempt

_PARTS = 12  # rows a step, since their number must not change either


class FrozenSteps(StepControl):
    """`steps` has the end and the order of each, as `Run.steps_taken`. Only one that fails is cut short."""

    is_frozen = True

    def __init__(self, case: Case, steps: Sequence[tuple[float, int]], *, is_multistep: bool) -> None:
        super().__init__(case, is_multistep=is_multistep)
        self._ends = [t for t, _ in steps]
        self._orders = [order for _, order in steps]
        self._last_start = -math.inf

    def _step_from(self, t: float) -> int:
        return min(bisect_right(self._ends, t * (1 + 1e-13)), len(self._ends) - 1)

    def target(self, t: float, dt: float) -> Target:
        is_retried, self._last_start = t == self._last_start, t
        planned = self._ends[self._step_from(t)] - t
        return super().target(t, dt if is_retried or planned <= 0 else planned)

    def order(self, t: float) -> int | None:
        return self._orders[self._step_from(t)]

    def allowed(self, t: float) -> float:
        return math.inf

    def next_length(self, wanted: float, target: Target, attempt: Attempt, allowed: float, *, retried: bool) -> float:
        return target.length

    def parts(self, attempt: Attempt, allowed: float) -> int:
        return _PARTS
