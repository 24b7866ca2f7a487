"""The potential of a liquid that no reservoir ties, between electrodes that react."""

import numpy as np

from ghostfem.case.model import Case
from ghostfem.results.solution import Solution

_SAMPLES = {1: 101, 2: 21, 3: 9}  # along each axis, by the dimension


def is_floating(case: Case) -> bool:
    """Whether an electrode's reactions depend on a potential of the liquid that the user has not set."""
    walls = case.boundary.values()
    is_tied = any(wall.potential is not None and not case.ions.isdisjoint(wall.concentration) for wall in walls)
    return bool(case.ions) and not is_tied and any(wall.is_electrode and wall.reactions for wall in walls)


def liquid_potential(solution: Solution) -> float:
    """Its median over the liquid at the end, which is that of the bulk if there is one. NaN if no sample is wet."""
    domain = solution.case.domain
    lines = [np.linspace(low, high, 2 * _SAMPLES[domain.dimension] + 1)[1::2] for low, high in domain.box]
    points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, domain.dimension)
    values = solution.in_liquid.sample("potential", points)
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan
