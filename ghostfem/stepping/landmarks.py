"""The moments of a voltammogram whose fields are saved unasked: the vertices and the peaks of its last cycle."""

import math
from itertools import pairwise

import numpy as np

from ghostfem.case.model import Case
from ghostfem.case.waveforms import Waveform

SAME_TIME = 1e-9  # relative; closer times than this are one time
_WIDEST_PEAK = 8.0  # thermal voltages. A flatter maximum is a plateau, on which noise would make many peaks.
_STEPS_FOR_A_PEAK = 4


class Landmarks:
    """Those of one wall's scan. They follow from the last rows alone, so a resumed run finds the same ones."""

    def __init__(self, case: Case, wall: str, scan: Waveform) -> None:
        self._column = f"circuit_current:{wall}"
        self._corners = scan.corners
        reached = [t for t in scan.corners.times.tolist() if t < case.time.final * (1 - SAME_TIME)]
        self._turns = [*reached[-len(scan.vertices or ()) :], case.time.final]
        self._shortest_curve = _WIDEST_PEAK * case.physics.thermal_voltage / (scan.scan_rate or 1.0)

    @classmethod
    def of(cls, case: Case) -> "Landmarks | None":
        """None unless a potential is scanned in straight lines, and the case names no times of its own."""
        for name, wall in case.boundary.items():
            scan = wall.potential
            if isinstance(scan, Waveform) and scan.scan_rate and not scan.treads and not case.output.times:
                return cls(case, name, scan)
        return None

    def include(self, columns: list[str], recent: list[list[float]]) -> bool:
        """Whether the last step ends at a vertex, or is the one that ends nearest a peak. `recent` is latest first."""
        t = recent[0][0]
        if any(math.isclose(t, turn, rel_tol=SAME_TIME) for turn in self._turns):
            return True
        rows = recent[:_STEPS_FOR_A_PEAK]
        leg = next(((start, end) for start, end in pairwise(self._turns) if start < t < end), None)
        if not leg or len(rows) < _STEPS_FOR_A_PEAK or rows[-1][0] <= leg[0] or self._column not in columns:
            return False
        first, last = np.interp(leg, self._corners.times, self._corners.values)
        current = columns.index(self._column)
        steps = [(row[0], row[1], math.copysign(1, last - first) * row[current]) for row in rows]
        (slope, curvature), (earlier_slope, _) = _trend(steps[:3]), _trend(steps[1:])
        height = steps[0][2]
        return slope < 0 <= earlier_slope and 0 < height < -curvature * self._shortest_curve**2


def _trend(steps: list[tuple[float, float, float]]) -> tuple[float, float]:
    """A current's slope half a step after the latest end, and its curvature. Each step is (end, length, mean)."""
    middles = [end - length / 2 for end, length, _ in steps]
    slopes = [(steps[k][2] - steps[k + 1][2]) / (middles[k] - middles[k + 1]) for k in (0, 1)]
    curvature = 2 * (slopes[0] - slopes[1]) / (middles[0] - middles[2])
    ahead = middles[0] + steps[0][1] - (middles[0] + middles[1]) / 2
    return slopes[0] + curvature * ahead, curvature
