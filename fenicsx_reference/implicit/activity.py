"""Activity coefficients, from the ionic strength I in M:

    ln gamma = -z^2 A (sqrt(I) / (1 + Ba sqrt(I)) - b I),        A = F^3 sqrt(2 M) / (8 pi N_A (eps RT)^(3/2)).

Davies's law has Ba = 1 and b = 0.3, and Debye and Hückel's extended one has b = 0.
"""

from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.case.units import AVOGADRO, FARADAY, GAS_CONSTANT, VACUUM_PERMITTIVITY

MOLAR = 1000.0  # mol/m^3
_DEFAULT_BA = 1.5
_TRACE = 1e-20  # M, so that the root has a slope in pure water


def limiting_slopes(case: Case, points: Floats) -> Floats:
    """A at these points. If the permittivity is a law, it is that of the initial concentrations."""
    assert case.physics.temperature
    permittivity = VACUUM_PERMITTIVITY * case.field("physics.relative_permittivity")(points)
    thermal = permittivity * GAS_CONSTANT * case.physics.temperature
    return FARADAY**3 * np.sqrt(2 * MOLAR) / (8 * np.pi * AVOGADRO * thermal**1.5)


def log_coefficient(case: Case, strength: Any, limiting_slope: Any) -> Any:
    """ln gamma / z^2, for an ionic strength in mol/m^3, as numbers or in UFL."""
    stated = case.physics.activity
    assert stated
    size, linear = (1.0, 0.3) if stated.law == "davies" else (_DEFAULT_BA if stated.Ba is None else stated.Ba, 0.0)
    root = (strength / MOLAR + _TRACE) ** 0.5
    return -limiting_slope * (root / (1 + size * root) - linear * strength / MOLAR)
