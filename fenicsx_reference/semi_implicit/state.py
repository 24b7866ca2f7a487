"""What a run carries from step to step."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fenicsx_reference.semi_implicit.problem import Forcing
from ghostfem.arrays import Floats


@dataclass(frozen=True)
class State:
    """In the solver's units, for S species, W walls and this rank's N nodes."""

    densities: Floats  # (S, N)
    potential: Floats  # (N,)
    inflows: Floats  # (W, S): the mean rate, over the last step, at which each species entered through each wall
    ledger: Floats  # (2, S): the net and the gross amount that walls and sources have brought since t = 0
    last_stage: tuple[Floats, float] | None = None  # the start and the length of the implicit stage that led here


def ledger_after(state: State, shares: Iterable[tuple[float, Forcing, Floats]]) -> Floats:
    """The ledger after a step, from each of its parts: a weight in time, the forcing and the walls' inflows."""
    ledger = state.ledger.copy()
    for duration, forcing, inflows in shares:
        ledger[0] += duration * (forcing.source_totals + inflows.sum(axis=0))
        ledger[1] += abs(duration) * (forcing.gross_supply + np.abs(inflows - forcing.wall_inflows).sum(axis=0))
    return ledger
