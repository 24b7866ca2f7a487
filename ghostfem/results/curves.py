"""What is read off a measured curve: a rectification ratio, and a voltammogram's peaks and largest current."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ghostfem.arrays import Floats

_SAMPLES = 1000
_LEAST_PEAK = 0.02  # of the largest current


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


def peaks(voltages: Floats, currents: Floats) -> list[Peak]:
    """In each scan from one vertex to the next, the largest current of the scan's sign, if that lies within it.

    It is the top of the parabola through the three nearest steps.
    """
    directions = np.sign(np.diff(voltages))
    turns = np.r_[0, np.flatnonzero(np.diff(directions)) + 1, len(directions)]
    least = _LEAST_PEAK * abs(largest_current(voltages, currents).current)
    found = []
    for first, last in pairwise(turns):
        along = directions[first] * currents[first + 1 : last + 1]
        # A peak stands clear of what came before it and of what follows. The spike at a sudden start does not.
        around = np.maximum(np.minimum.accumulate(along), np.minimum.accumulate(along[::-1])[::-1])
        is_top = np.r_[False, (along[1:-1] > along[:-2]) & (along[1:-1] >= along[2:]), False][: len(along)]
        heights = np.where(is_top & (along > np.maximum(1.01 * around, least)), along, 0)
        top = int(heights.argmax())
        if heights[top]:
            near = slice(first + top, first + top + 3)
            parabola = np.polynomial.Polynomial.fit(voltages[near], currents[near], 2)
            (voltage,) = parabola.deriv().roots().real
            found.append(Peak(float(voltage), float(parabola(voltage))))
    return found
