"""Solves a case into a result folder."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ghostfem.case.model import Case
from ghostfem.runs.in_folder import run_in_folder


def run_to_folder(
    case: Case,
    out: Path,
    *,
    force: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = math.inf,
    jobs: int = 1,
    on_step: Callable[[Any], None] = lambda run: None,
    on_point: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Returns the summary. Nothing on disk changes until the case has been set up without error.

    Args:
        on_step: Is called with a single run after each of its steps.
        on_point: Is called with how many points of a sweep are done, and how many there are.
    """
    if not case.sweep:
        return run_in_folder(
            case, out, force=force, resume=resume, checkpoint_seconds=checkpoint_seconds, on_step=on_step
        )
    from ghostfem.sweeping.in_folder import sweep_in_folder

    return sweep_in_folder(
        case, out, force=force, resume=resume, checkpoint_seconds=checkpoint_seconds, jobs=jobs, on_point=on_point
    )
