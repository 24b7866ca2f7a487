"""The currents that an instrument samples in a staircase, square-wave or differential-pulse scan."""

from collections.abc import Mapping

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case

_SAME_TIME = 1e-11  # relative: a step ends just short of a jump


def sampled_wall(case: Case) -> str | None:
    """The first wall whose potential goes in treads."""
    return next((name for name, wall in case.boundary.items() if wall.waveform and wall.waveform.treads), None)


def samples_of(case: Case, history: Mapping[str, Floats], wall: str | None = None) -> dict[str, Floats] | None:
    """The columns of samples.csv, with a row for each tread that the run has finished. None if there are no treads.

    A level's current is that of the history's first row at the level's end, which is the one before the jump.
    The net current is the forward one less the reverse one. For a pulse, those are with it and before it.
    """
    wall = wall or sampled_wall(case)
    waveform = case.boundary[wall].waveform if wall else None
    if not waveform or not (treads := waveform.treads):
        return None
    rows = np.searchsorted(history["t"], treads.ends * (1 - _SAME_TIME))
    is_finished = rows[:, -1] < len(history["t"])
    currents = history[f"circuit_current:{wall}"][rows[is_finished]].T
    columns = {"t": treads.ends[is_finished, -1], "potential": treads.potentials[is_finished]}
    if len(currents) == 1:
        return columns | {"current": currents[0]}
    forward, reverse = currents[treads.forward], currents[1 - treads.forward]
    return columns | {"forward_current": forward, "reverse_current": reverse, "net_current": forward - reverse}
