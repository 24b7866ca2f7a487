"""Scalar conditions beside a stencil system, met by further solves so that no dense row enters the matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Bools, Numbers
from ghostfem.geometry.pockets import Pockets


@dataclass(frozen=True, eq=False)
class Condition:
    """One equation and one unknown in each pocket to which it `applies`.

    The unknown is the multiple of a column (fields, nodes) that joins the right side there; it is made when it is
    needed. The equation is measure(step) = target, where both have one entry a pocket.
    """

    column: Callable[[], Numbers]
    measure: Callable[[Numbers], Numbers]
    target: Numbers | float
    applies: Bools


def meet_conditions(
    step: Numbers, conditions: Sequence[Condition], solve: Callable[[Numbers], Numbers], pockets: Pockets
) -> Numbers:
    """The step, plus those multiples of the columns' solutions with which it meets all the conditions.

    Pockets do not interact, so one solve for each condition serves them all.
    """
    if not conditions:
        return step
    responses = [solve(condition.column()) for condition in conditions]
    matrices = np.array([[condition.measure(response) for response in responses] for condition in conditions])
    misses = np.array([condition.target - condition.measure(step) for condition in conditions])
    applies = np.array([condition.applies for condition in conditions])
    multiples = solve_in_each_pocket(matrices, misses, applies)
    return step + sum(
        response * pockets.spread(multiple) for response, multiple in zip(responses, multiples, strict=True)
    )


def solve_in_each_pocket(matrices: Numbers, right_sides: Numbers, applies: Bools) -> Numbers:
    """Solve small dense systems (n, n, pockets) for right sides (n, pockets), among the unknowns that apply."""
    used = applies[:, None] & applies
    identity = np.eye(len(applies))[..., None]
    matrices = np.where(used, matrices, identity)
    row_sizes = np.abs(matrices).max(axis=1)
    row_sizes[row_sizes == 0] = 1
    stacked = np.moveaxis(matrices / row_sizes[:, None], -1, 0)
    try:
        return np.linalg.solve(stacked, (applies * right_sides / row_sizes).T[..., None])[..., 0].T
    except np.linalg.LinAlgError:
        return np.full_like(right_sides, np.nan)
