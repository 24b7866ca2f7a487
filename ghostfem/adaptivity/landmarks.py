"""The coordinates at which a formula does something.

A narrow feature shows at no sample, but some intermediate result of its formula passes through zero there, as x - x0
does in exp(-(x - x0)^2 / w^2).
"""

from itertools import pairwise

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import formula
from ghostfem.case.fields import Field

_SAMPLES = 513
# A zero that is found shows the next, as that of x - x0 shows those of abs(x - x0) - w.
_DEPTH = 3
_HALVINGS = 60
_MOST_LANDMARKS = 200


def landmarks(field: Field, coordinate: str, low: float, high: float) -> Floats:
    """The zeros of the intermediate results that depend on this coordinate and on no other."""
    if not field.mentions(coordinate):
        return np.empty(0)
    found = np.empty(0)
    for _ in range(_DEPTH):
        places = np.unique(np.r_[np.linspace(low, high, _SAMPLES), found])
        signs = np.sign(_intermediate(field, coordinate, places))
        # A sample may hit a zero. The end of a stretch of zeros, as a comparison gives, is only near one.
        is_hit = ((signs[:, 1:-1] == 0) & (signs[:, :-2] * signs[:, 2:] != 0)).any(axis=0)
        row, gap = (index[:_MOST_LANDMARKS] for index in np.nonzero(signs[:, :-1] * signs[:, 1:] < 0))
        before, after = places[gap], places[gap + 1]
        for _ in range(_HALVINGS if len(gap) else 0):
            middle = (before + after) / 2
            is_before = np.sign(_intermediate(field, coordinate, middle)[row, np.arange(len(row))]) == signs[row, gap]
            before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
        found = np.unique(np.r_[found, places[1:-1][is_hit], after])[:_MOST_LANDMARKS]
    return found


def _intermediate(field: Field, coordinate: str, places: Floats) -> Floats:
    """(rows, places): each such result, and the differences of its arguments, which a comparison turns on."""
    others = dict.fromkeys([*field.coordinates, "t"], np.zeros((1, 1)))
    rows = [places]
    for arguments, result in formula.parse(str(field.value)).operations(
        {**field.parameters, **others, coordinate: places}
    ):
        rows += [result, *(one - other for one, other in pairwise(arguments))]
    return np.nan_to_num([row for row in rows if np.ndim(row) == 1])
