"""The cases on which both solvers' laws are tested."""

import numpy as np
from exact import FARADAY, THERMAL_VOLTAGE

import ghostfem as gf

WATER = {"temperature": 298.15, "relative_permittivity": 78.4}


def solute(domain=None, **keys):
    """A neutral species between two reservoirs, with no units."""
    return gf.Case(
        domain=domain or {"x": [0, 1]},
        physics={"epsilon": 1},
        species={"A": {"valence": 0, "diffusivity": 1, "initial": 0} | keys},
        boundary={"left": {"concentration": {"A": 2}}, "right": {"concentration": {"A": 0}}},
        time={"end": "steady"},
    )


def flat_wall(wall, **physics):
    """Next to 100 mM KCl."""
    return gf.Case(
        domain={"x": [0, 3e-8], "tolerance": 1e-3},
        physics=WATER | physics,
        species={"K+": {"initial": 100}, "Cl-": {"initial": 100}},
        boundary={"left": wall, "right": {"potential": 0, "concentration": "initial"}},
        time={"end": "steady"},
        output={"probes": [[0]]},
    )


def osmotic_pressure(zeta):
    """The excess at that wall, where the potential is zeta."""
    return 200 * FARADAY * THERMAL_VOLTAGE * (np.cosh(zeta / THERMAL_VOLTAGE) - 1)
