"""Cases whose answers are known without the solver, and the means to measure against them."""

from functools import cache

import numpy as np
from scipy import constants, linalg, special

import ghostfem as gf

FARADAY = constants.physical_constants["Faraday constant"][0]
THERMAL_VOLTAGE = constants.R * 298.15 / FARADAY
EPSILON_0 = constants.epsilon_0
AMBIPOLAR = 0.75  # 2 D+ D- / (D+ + D-) for D+ = 1.5 and D- = 0.5
BESSEL_ROOT = special.jn_zeros(1, 1)[0]


def salt(cation, anion=None, *, epsilon, cells=16, domain=None, end=0.05, step=None, scheme="positive", **method):
    """A 1:1 salt with the paper's diffusivities, on the unit square unless `domain` says otherwise."""
    return gf.Case(
        domain={"cells": (cells, cells), **(domain or {})},
        physics=gf.Physics(epsilon=epsilon),
        species={
            "cation": gf.Species(valence=1, diffusivity=1.5, initial=cation),
            "anion": gf.Species(valence=-1, diffusivity=0.5, initial=cation if anion is None else anion),
        },
        time=gf.Time(end=end, step=step),
        method=gf.Method(scheme=scheme, **method),
    )


def hole(radius=0.2, center=(0.5, 0.5)):
    return {"holes": {"hole": gf.Circle(center=center, radius=radius)}}


def disc_mode(center, radius=0.42):
    """The first radial Neumann mode of a disc, which decays at the ambipolar rate: its domain and c(x, y, t)."""
    k = BESSEL_ROOT / radius

    def concentration(x, y, t):
        return 1 + 0.8 * special.j0(k * np.hypot(x - center[0], y - center[1])) * np.exp(-AMBIPOLAR * k**2 * t)

    return {"container": gf.Circle(center=center, radius=radius)}, concentration


def l2_error(solution, name, exact, *, up_to_a_constant=False):
    """The root mean square of a field's error at the end."""
    points, weights = solution.mesh.quadrature()
    error = solution.sample(name, points) - exact(*points.T, solution.times[-1])
    if up_to_a_constant:
        error -= np.average(error, weights=weights)
    return np.sqrt(np.average(error**2, weights=weights))


def gap(one, other, names=None):
    """The largest relative difference at the end, between two solutions on one mesh."""
    return max(
        np.abs(one.field(name) - other.field(name)).max() / np.abs(other.field(name)).max()
        for name in names or one.case.species
    )


def order(sizes, errors):
    """The slope of the best line through the errors, on logarithmic axes."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


IONS = {"a": (2, 0.7), "b": (1, 1.3), "c": (-1, 1.0)}
CENTER, RADIUS, STERN = (0.52, 0.47), 0.23, 0.05


@cache
def _manufactured_fields(epsilon):
    import sympy as sp

    x, y, t = sp.symbols("x y t")
    exact = {
        "a": 1 + 0.4 * sp.sin(2 * x + y + 3 * t),
        "b": 1.5 + 0.5 * sp.cos(x - 2 * y - 2 * t),
        "c": 3 + sp.sin(2 * x * y + 4 * t),
        "potential": 0.6 * sp.sin(2 * x + 1) * sp.cos(2 * y - 3 * t),
    }
    phi = exact["potential"]

    def outward(along_x, along_y):
        """The component out of the liquid, which is into the hole."""
        dx, dy = CENTER[0] - x, CENTER[1] - y
        return (along_x * dx + along_y * dy) / sp.sqrt(dx**2 + dy**2)

    field = outward(phi.diff(x), phi.diff(y))
    ions = sum(z * exact[name] for name, (z, _) in IONS.items())
    data = {"fixed": -epsilon * (phi.diff(x, 2) + phi.diff(y, 2)) - ions}
    data |= {"sigma": epsilon * field, "stern": phi + STERN * field}
    for name, (z, diffusivity) in IONS.items():
        against = [diffusivity * (exact[name].diff(v) + z * exact[name] * phi.diff(v)) for v in (x, y)]
        data[f"source {name}"] = exact[name].diff(t) - against[0].diff(x) - against[1].diff(y)
        data[f"flux {name}"] = outward(*against)
    return {key: sp.lambdify((x, y, t), value) for key, value in (exact | data).items()}


def manufactured(electrical, ionic, *, scheme, cells, steps, epsilon=0.5, end=0.1):
    """Three ions round a cut circle with the named kinds of condition: the case, and its exact fields."""
    f = _manufactured_fields(epsilon)

    def on_circle(function):
        # Only the wall's own values are given away: off the circle, this is no longer the exact field.
        def projected(x, y, t):
            angle = np.arctan2(y - CENTER[1], x - CENTER[0])
            return function(CENTER[0] + RADIUS * np.cos(angle), CENTER[1] + RADIUS * np.sin(angle), t)

        return projected

    wall = {
        "potential": {"potential": on_circle(f["potential"])},
        "stern": {"potential": on_circle(f["stern"]), "stern_length": STERN},
        "surface_charge": {"surface_charge": on_circle(f["sigma"])},
    }[electrical]
    held = {"flux": "", "reservoir": "abc", "mixed": "a"}[ionic]
    wall["concentration"] = {name: on_circle(f[name]) for name in held}
    wall["flux"] = {name: on_circle(f[f"flux {name}"]) for name in IONS if name not in held}
    side = gf.Boundary(potential=f["potential"], concentration={name: f[name] for name in IONS})
    case = gf.Case(
        domain={"cells": (cells, cells), **hole(RADIUS, CENTER)},
        physics=gf.Physics(epsilon=epsilon, fixed_charge=f["fixed"]),
        species={
            name: gf.Species(valence=z, diffusivity=diffusivity, initial=f[name], source=f[f"source {name}"])
            for name, (z, diffusivity) in IONS.items()
        },
        boundary={"hole": wall, **dict.fromkeys(["left", "right", "bottom", "top"], side)},
        time=gf.Time(end=end, step=end / steps),
        method=gf.Method(scheme=scheme),
    )
    return case, {name: f[name] for name in [*IONS, "potential"]}


def debye_length(concentration, relative_permittivity=78.5):
    """Of a 1:1 salt at 298.15 K."""
    return np.sqrt(relative_permittivity * EPSILON_0 * THERMAL_VOLTAGE / (2 * FARADAY * concentration))


def reservoir(concentration, potential=0):
    return {"potential": potential, "concentration": {"K+": concentration, "Cl-": concentration}}


def in_water(domain, concentration, walls, end="steady"):
    """Potassium chloride at 298.15 K."""
    return gf.Case(
        domain=domain,
        physics={"temperature": 298.15, "relative_permittivity": 78.5},
        species={
            "K+": {"valence": 1, "diffusivity": 1.96e-9, "initial": concentration},
            "Cl-": {"valence": -1, "diffusivity": 2.03e-9, "initial": concentration},
        },
        boundary=walls,
        time={"end": end},
    )


NAMES = ('Na+, "wet" <&>', "SO4^2-/µ $x_$")


def awkwardly_named_run():
    """A short run round a cut electrode, whose species have names that files and pictures must escape."""
    species = {
        name: {"valence": z, "diffusivity": 1, "initial": f"(1 + x + 2 * y) / {abs(z)}"}
        for name, z in zip(NAMES, (1, -2), strict=True)
    }
    output = {"times": [0.002], "probes": [[0.1, 0.2], [0.9, 0.3]]}
    changes = {"species": species, "output": output, "boundary.hole.potential": 0.5}
    return gf.solve(salt(1, epsilon=1, domain=hole(0.23), end=0.004, step=0.002).with_changes(changes))


def voltammogram(scan_rate, diffusivity, standard_potential, rate_constant, decay=0, count=2000):
    """Times, potentials and currents (A/m^2) of 1 mM of a couple at a plane, from 0.25 V to -0.25 V and back.

    The product decays at the rate `decay`. The flux solves Volterra's equation for the concentrations at the plane,
    whose kernels are exp(-k t) / sqrt(pi D t). It is constant on each interval, and best at three quarters of it.
    """
    times = np.linspace(0, 1 / scan_rate, count + 1)
    stable = np.diff(2 * np.sqrt(times / (np.pi * diffusivity)))
    decaying = np.diff(special.erf(np.sqrt(decay * times))) / np.sqrt(decay * diffusivity) if decay else stable
    overpotentials = (np.abs(scan_rate * times[1:] - 0.5) - 0.25 - standard_potential) / THERMAL_VOLTAGE
    forward, backward = (rate_constant * np.exp(sign * overpotentials[:, None] / 2) for sign in (-1, 1))
    matrix = np.eye(count) + forward * linalg.toeplitz(stable) + backward * linalg.toeplitz(decaying)
    best = times[1:] - times[1] / 4
    return (
        best,
        np.abs(scan_rate * best - 0.5) - 0.25,
        -FARADAY * linalg.solve_triangular(matrix, forward[:, 0], lower=True),
    )
