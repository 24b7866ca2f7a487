"""What is read off a measured curve: a rectification ratio, and a voltammogram's peaks or plateau."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ghostfem.arrays import Floats

_SAMPLES = 1000
_LEAST_PEAK = 0.02  # of the largest current
_LEAST_DIP = 0.01  # of a peak's current, on each side of it
_CROWN, _CROWN_DEGREE = 0.1, 6  # the rows within this share of a peak are fitted by a polynomial of this degree
_LEAST_TURN = 1e-9  # of the range of voltages: a level that is held may waver by round-off
# A plateau changes by less than this share of its current, over the last tenth of the voltages.
_FLAT = 0.02


def rectification(voltages: Floats, currents: Floats) -> tuple[Floats, Floats]:
    """The voltages V > 0 that were measured with both signs, rising, and |I(-V) / I(V)| at each."""
    slack = 1e-9 * np.nanmax(np.abs(voltages))
    ratios = {}
    for voltage, current in zip(voltages, currents, strict=True):
        opposite = currents[np.abs(voltages + voltage) <= slack]
        if voltage > slack and len(opposite) and current:
            ratios[voltage] = abs(opposite[0] / current)
    found = np.reshape(sorted(ratios.items()), (-1, 2))
    return found[:, 0], found[:, 1]


@dataclass(frozen=True)
class Peak:
    voltage: float
    current: float


def largest_current(voltages: Floats, currents: Floats) -> Peak:
    """Of either sign, along the way that the voltage goes. That leaves out the spike at a sudden start."""
    way = np.r_[0, np.cumsum(np.abs(np.diff(voltages)))]
    places = np.linspace(0, way[-1], _SAMPLES + 1)[_SAMPLES // 50 :]
    along = np.interp(places, way, currents)
    top = np.abs(along).argmax()
    return Peak(float(np.interp(places[top], way, voltages)), float(along[top]))


def after_the_spike(voltages: Floats, currents: Floats) -> tuple[Floats, Floats]:
    """A scan without its first rows, in which the current of a sudden start decays. They are at most 2% of its way."""
    way = np.r_[0, np.cumsum(np.abs(np.diff(voltages)))]
    is_over = np.r_[np.abs(currents[2:]) > np.abs(currents[1:-1]), True] | (way[1:] >= way[-1] / 50)
    first = 1 + int((is_over & (way[1:] > 0)).argmax())
    return voltages[first:], currents[first:]


@dataclass(frozen=True, eq=False)
class Scan:
    """A voltammogram from one vertex to the next, with the `peaks` of its own sign in their order."""

    voltages: Floats
    currents: Floats
    peaks: list[Peak]

    @property
    def direction(self) -> float:
        return float(np.sign(self.voltages[-1] - self.voltages[0]))

    @property
    def highest(self) -> Peak:
        return max(self.peaks, key=lambda peak: abs(peak.current))

    def at_half_height(self) -> tuple[float, float]:
        """The voltages at which the current is half the highest peak's, before and after it. NaN if it is not."""
        top = int(np.abs(self.voltages - self.highest.voltage).argmin())
        shares = self.currents / self.highest.current
        return _at_half(self.voltages[top::-1], shares[top::-1]), _at_half(self.voltages[top:], shares[top:])


def _at_half(voltages: Floats, shares: Floats) -> float:
    """Where shares that start above 1/2 first fall to it."""
    below = int((shares <= 0.5).argmax())
    return float(np.interp(0.5, shares[[below, below - 1]], voltages[[below, below - 1]])) if below else np.nan


def scans_of(voltages: Floats, currents: Floats) -> list[Scan]:
    """The stretches in which the voltage goes one way. Those in which it is held are left out."""
    if len(voltages) < 2:
        return []
    changes = np.diff(voltages)
    directions = np.sign(changes) * (np.abs(changes) > _LEAST_TURN * np.ptp(voltages))
    turns = np.r_[0, np.flatnonzero(np.diff(directions)) + 1, len(directions)]
    least = _LEAST_PEAK * abs(largest_current(voltages, currents).current)
    parts = [slice(first, last + 1) for first, last in pairwise(turns) if directions[first]]
    return [Scan(voltages[part], currents[part], _peaks_in(voltages[part], currents[part], least)) for part in parts]


def _peaks_in(voltages: Floats, currents: Floats, least: float) -> list[Peak]:
    """A peak stands clear of the current on both sides, which the spike at a sudden start does not.

    The scan's first row belongs to what came before.
    """
    along = np.sign(voltages[-1] - voltages[0]) * currents[1:]
    found = []
    for top in 1 + np.flatnonzero((along[1:-1] > np.maximum(along[:-2], least)) & (along[1:-1] >= along[2:])):
        if _dips(along[top::-1]) and _dips(along[top:]):
            found.append(_top_of(voltages[1:], currents[1:], int(top)))
    return found


def _top_of(voltages: Floats, currents: Floats, top: int) -> Peak:
    """A peak is flat, so a slight error in the current would move its highest row far. A polynomial evens that out."""
    shares = currents / currents[top]
    outside = np.flatnonzero((shares < 1 - _CROWN) | (shares > 1))
    first, last = outside[outside < top].max(initial=-1) + 1, outside[outside > top].min(initial=len(shares))
    degree = _CROWN_DEGREE if min(top - first, last - 1 - top) >= _CROWN_DEGREE else 2
    rows = slice(first, last) if degree > 2 else slice(top - 1, top + 2)
    crown = np.polynomial.Polynomial.fit(voltages[rows], currents[rows], degree)
    turns = crown.deriv().roots()
    voltage = turns[np.abs(turns - voltages[top]).argmin()].real
    return Peak(float(voltage), float(crown(voltage)))


def _dips(heights: Floats) -> bool:
    """Whether they fall well below the first before any rises above it."""
    is_apart = (heights > heights[0]) | (heights < (1 - _LEAST_DIP) * heights[0])
    return bool(heights[is_apart.argmax()] < heights[0])


def peaks(voltages: Floats, currents: Floats) -> list[Peak]:
    """The highest of each scan that has any."""
    return [scan.highest for scan in scans_of(voltages, currents) if scan.peaks]


@dataclass(frozen=True)
class Plateau:
    """The limiting current, and the voltage at which the current is half of it."""

    current: float
    half_wave: float


def plateau(voltages: Floats, currents: Floats) -> Plateau | None:
    """Of a curve that starts from next to no current, and levels off. Its points may come in any order."""
    if len(np.unique(voltages)) < 5:
        return None
    # A reduction levels off at the low end, and an oxidation at the high one.
    sign = np.sign(np.median(currents))
    order = np.argsort(-sign * voltages)
    distances, heights = np.abs(voltages[order] - voltages[order[0]]), sign * currents[order]
    if heights[0] <= 0:
        return None
    shares = heights / heights[0]
    is_flat = abs(np.interp(0.1 * distances[-1], distances, shares) - 1) < _FLAT
    is_a_whole_wave = is_flat and np.abs(shares).min() < _FLAT and shares.min() > -_FLAT
    return Plateau(float(sign * heights[0]), _at_half(voltages[order], shares)) if is_a_whole_wave else None
