"""Known answers for `surfactant-trap` and `oscillating-bubble`, from a model that shares no code with ghostfem.

The salt is neutral, and diffuses at the ambipolar rate. The bubble lies behind a flat layer of Gouy and Chapman, which
repels the anion, and so resists its flux as a length 2 lambda (exp(|zeta| / 2) - 1) of liquid would.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

EPSILON, SITES, EQUILIBRIUM, SALT, RADIUS, AMBIPOLAR = 1e-11, 1e-4, 1e9, 2e-4, 0.1, 0.75
OF_THE_ANION = 0.5  # its diffusivity


def on_the_bubble(salt: float) -> tuple[float, float]:
    """The coverage, and that less the anions which the layer lacks, in equilibrium."""
    debye_length = np.sqrt(EPSILON / (2 * salt))

    def coverage(depth: float) -> float:
        return 4 * salt * debye_length * np.sinh(depth / 2)

    depth = brentq(lambda x: EQUILIBRIUM * salt * np.exp(-x) * (SITES - coverage(x)) - coverage(x), 0, 30, xtol=1e-14)
    return coverage(depth), coverage(depth) + 2 * salt * debye_length * np.expm1(-depth / 2)


def trapped_at_last() -> float:
    """The coverage at which the closed square holds all the anions that it had."""
    liquid, outline = 1 - np.pi * RADIUS**2, 2 * np.pi * RADIUS
    anions = SALT * liquid + 2e-3 * np.pi * 0.005
    salt = brentq(lambda salt: salt * liquid + outline * on_the_bubble(salt)[1] - anions, 1e-6, 1e-3, xtol=1e-20)
    return on_the_bubble(salt)[0]


def swinging(period: float = 0.02, swing: float = 0.3, rings: int = 200) -> np.ndarray:
    """The coverage through one period. Each ring of liquid keeps its area as it follows the bubble."""
    areas = np.pi * ((RADIUS + 0.4 * np.linspace(0, 1, rings + 1) ** 2) ** 2 - RADIUS**2)
    volumes = np.diff(np.r_[0, (areas[1:] + areas[:-1]) / 2])
    rate = 2 * np.pi / period

    def slopes(t: float, relative: np.ndarray) -> np.ndarray:
        radius, speed = RADIUS * (1 + swing * np.sin(rate * t)), RADIUS * swing * rate * np.cos(rate * t)
        coverage, salt = SITES * relative[0], SALT * np.r_[relative[1:], 1]
        debye_length = np.sqrt(EPSILON / (2 * salt[0]))
        depth = 2 * np.arcsinh(coverage / (4 * salt[0] * debye_length))
        at_rest = coverage * np.exp(depth) / (EQUILIBRIUM * (SITES - coverage))
        flux = OF_THE_ANION * (salt[0] - at_rest) / (2 * debye_length * np.expm1(depth / 2))
        radii = np.sqrt(radius**2 + areas / np.pi)
        outwards = -2 * np.pi * AMBIPOLAR * np.diff(salt) / np.diff(np.log(radii))
        gains = -np.diff(outwards, prepend=-2 * np.pi * radius * flux)
        return np.r_[(flux - coverage * speed / radius) / SITES, gains / volumes / SALT]

    times, start = np.linspace(0, period, 401), np.r_[on_the_bubble(SALT)[0] / SITES, np.ones(rings)]
    return SITES * solve_ivp(slopes, (0, period), start, "LSODA", times, rtol=1e-7, atol=1e-9, lband=1, uband=1).y[0]


if __name__ == "__main__":
    print(f"trapped at last: {trapped_at_last():.5g}; range of the swing: {np.ptp(swinging()):.5g}")
