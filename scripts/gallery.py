"""For each job of the gallery, one computed number and its known value. The figures and the tests both use them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import ghostfem
from ghostfem.case.units import AVOGADRO, FARADAY, GAS_CONSTANT, VACUUM_PERMITTIVITY
from ghostfem.results.curves import peaks

RT = GAS_CONSTANT * 298.15
F_OVER_RT = FARADAY / RT
WATER = 78.5 * VACUUM_PERMITTIVITY
KCL_CONDUCTIVITY = FARADAY * F_OVER_RT * 100 * (1.957e-9 + 2.032e-9)  # at 100 mM
KCL_DEBYE_LENGTH = np.sqrt(WATER / (FARADAY * F_OVER_RT * 200))


@dataclass(frozen=True)
class Answer:
    """`computed` reads the number off a solution, in SI. It is shown in `unit`, which is `size` of those."""

    quantity: str
    computed: Callable[[ghostfem.Solution], float]
    known: float
    unit: str
    size: float = 1.0


def at(value: float, column: str) -> Callable[[ghostfem.Solution], float]:
    """The reading of a column, or of the capacitance, at one value of a sweep."""

    def read(solution: ghostfem.Solution) -> float:
        (point,) = np.flatnonzero(np.isclose(next(iter(solution.sweep.values())), value, rtol=1e-9, atol=0))
        return (solution.capacitance if column == "capacitance" else solution.sweep[column])[point]

    return read


def membrane_capacitance() -> float:
    """The solid and its two double layers, in series."""
    area = np.pi * (400e-9**2 - 5e-9**2)
    return area / (20e-9 / (7.5 * VACUUM_PERMITTIVITY) + 2 * KCL_DEBYE_LENGTH / WATER)


def gap_resistance(gap: float) -> float:
    """Of a thin ring, and of the wedges that it opens into at both rims, up to a constant."""
    inner, outer = 50e-9, 100e-9
    wedges = 1 / (inner * (np.pi / 2 + np.arctan(0.15))) + 1 / (outer * (np.pi / 2 - np.arctan(0.3)))
    return (np.log(outer / inner) / gap - wedges * np.log(gap)) / (2 * np.pi * KCL_CONDUCTIVITY)


def disc_peak() -> float:
    """Aoki and co-workers' formula for a reversible couple, at 1 V/s."""
    p = 5e-6 * np.sqrt(F_OVER_RT / 1e-9)
    return -4 * FARADAY * 1e-9 * 5e-6 * (0.34 * np.exp(-0.66 * p) + 0.66 - 0.13 * np.exp(-11 / p) + 0.351 * p)


def square_wave_current(tread: int) -> float:
    """The net current. Each change of the share that is reduced at the wall starts a Cottrell current."""
    levels = (0.2 - 0.01 * np.arange(1, tread + 1)[:, None] + [-0.025, 0.025]).ravel()
    changes = np.diff(1 / (1 + np.exp(F_OVER_RT * levels)), prepend=0)
    counts = (2 * tread - 1, 2 * tread)
    forward, reverse = (changes[:count] @ (0.02 * np.arange(count, 0, -1)) ** -0.5 for count in counts)
    return -FARADAY * 7.07e-6 * np.sqrt(1e-9 / np.pi) * (forward - reverse)


def randles_impedance(frequency: float) -> complex:
    s = 2j * np.pi * frequency
    transfer = RT / (FARADAY**2 * 1e-5)
    diffusion = 2 * RT / FARADAY**2 * np.tanh(1e-4 * np.sqrt(s / 1e-9)) / np.sqrt(s * 1e-9)
    return 2e-3 + 1 / (0.2 * s + 1 / (transfer + diffusion))


def crowded_capacitance(voltage: float) -> float:
    """The derivative of Bikerman's charge."""
    packed = 4 * AVOGADRO * 0.7e-9**3 * 100 * np.sinh(F_OVER_RT * voltage / 2) ** 2
    dilute = WATER / KCL_DEBYE_LENGTH * np.cosh(F_OVER_RT * voltage / 2)
    return dilute / (1 + packed) * np.sqrt(packed / np.log1p(packed))


def co2_kinetic_current(voltage: float) -> float:
    """Tafel's law behind a double layer in equilibrium, with CO2, bicarbonate and potassium alone."""
    levels, valences = np.array([34.06, 100, 100]), np.array([0, -1, 1])
    volumes = AVOGADRO * np.array([0.23e-9, 0.8e-9, 0.66e-9]) ** 3

    def densities(zeta: float) -> np.ndarray:
        boltzmann = levels * np.exp(-valences * F_OVER_RT * zeta)
        return boltzmann / (1 + volumes @ (boltzmann - levels))

    def charge(zeta: float) -> float:
        return -np.sqrt(2 * WATER * FARADAY * quad(lambda psi: valences @ densities(psi), zeta, 0)[0])

    zeta = brentq(lambda zeta: zeta + charge(zeta) / 0.2 - (voltage + 0.6), -0.2, -1e-6)
    return -2 * FARADAY * 5e-8 * densities(zeta)[0] * np.exp(-0.5 * F_OVER_RT * (voltage - zeta + 0.93))


def ideal_membrane(voltage: float) -> float:
    return 2 * FARADAY * 1.33e-9 / 1e-4 * np.tanh(F_OVER_RT * voltage / 4)


def koutecky_levich(voltage: float) -> float:
    suction = 0.51023 * (2 * np.pi * 1600 / 60) ** 1.5 / np.sqrt(1e-6)
    layer = 1.2879 * (1e-9 / suction) ** (1 / 3)
    forward, back = (1e-5 * np.exp(alpha * F_OVER_RT * voltage) for alpha in (-0.5, 0.5))
    return -FARADAY * forward / (1 + (forward + back) * layer / 1e-9)


def shockley(voltage: float) -> float:
    """A short diode, whose doping is what the cations leave of it."""
    thermal, doping, charge = GAS_CONSTANT * 300 / FARADAY, 5e22, FARADAY / AVOGADRO
    barrier = 2 * thermal * np.log(doping / 1e16) - voltage
    depleted = np.sqrt(11.7 * VACUUM_PERMITTIVITY * barrier / (charge * doping))
    return charge * 1e32 / doping * (12e-4 + 36e-4) / (1e-5 - depleted) * np.expm1(voltage / thermal)


def silanol_charge(ph: float) -> float:
    """Of flat silica in 100 mM salt: Grahame's equation, with the acid's equilibrium behind a Stern layer."""
    sites = 8e18 / AVOGADRO

    def charge(zeta: float) -> float:
        return np.sqrt(8 * WATER * RT * 100) * np.sinh(F_OVER_RT * zeta / 2)

    def of_groups(zeta: float) -> float:
        return -FARADAY * sites / (1 + 10 ** (7.5 - ph) * np.exp(-F_OVER_RT * (zeta + charge(zeta) / 2.9)))

    return charge(brentq(lambda zeta: charge(zeta) - of_groups(zeta), -0.3, 0))


def _first_peak(solution: ghostfem.Solution) -> float:
    return peaks(solution.history["voltage:disc"], solution.history["circuit_current:disc"])[0].current


def _parallel_capacitance(solution: ghostfem.Solution) -> float:
    return (1 / solution.impedance[0]).imag / (2 * np.pi * solution.frequencies[0])


def _rise_of_resistance(solution: ghostfem.Solution) -> float:
    return 0.1 / at(2e-9, "circuit_current:pipette")(solution) - 0.1 / at(4e-9, "circuit_current:pipette")(solution)


def mobilities(solution: ghostfem.Solution) -> np.ndarray:
    """Of the sphere in `electrophoresis`."""
    half = solution.case.parameters["B"]
    return -solution.sweep["flow_rate:top"] / (np.pi * half**2 * 1e-3 / (2 * half))


# Helmholtz and Smoluchowski's, in V/Pa, for -25 mV in 10 mM KCl.
STREAMING_COEFFICIENT = WATER * 0.025 / (0.89e-3 * KCL_CONDUCTIVITY / 10)

_TRAPPED = "coverage:bubble:anion*"
_LEFT = "circuit_current:left"
ANSWERS = {
    "conical-pore-iv": Answer("The current at -0.4 V", at(-0.4, "circuit_current:top"), -0.5163e-9, "nA", 1e-9),
    "dielectric-pore": Answer("The capacitance at 1 kHz", _parallel_capacitance, membrane_capacitance(), "fF", 1e-15),
    "pipette": Answer(
        "The rise in resistance from a gap of 4 nm to 2 nm",
        _rise_of_resistance,
        gap_resistance(2e-9) - gap_resistance(4e-9),
        "MΩ",
        1e6,
    ),
    "microdisc": Answer("The cathodic peak", _first_peak, disc_peak(), "nA", 1e-9),
    "square-wave": Answer(
        "The net current at 0 V",
        lambda solution: solution.samples["net_current"][19],
        square_wave_current(20),
        "µA",
        1e-6,
    ),
    "randles": Answer(
        "Re Z at 1 mHz", lambda solution: solution.impedance[0].real, randles_impedance(1e-3).real, "Ω cm²", 1e-4
    ),
    "crowding": Answer("The capacitance at 0.2 V", at(0.2, "capacitance"), crowded_capacitance(0.2), "µF/cm²", 1e-2),
    "co2-reduction": Answer("The current at -0.8 V", at(-0.8, _LEFT), co2_kinetic_current(-0.8), "mA/m²", 1e-3),
    "membrane": Answer("The current at 0.2 V", at(0.2, _LEFT), ideal_membrane(0.2), "A/m²"),
    "rotating-disc": Answer("The current at -0.2 V", at(-0.2, _LEFT), koutecky_levich(-0.2), "A/m²"),
    # From `python -m fenicsx_reference tomogram --resolution 1.5 --solver iterative`.
    "tomogram": Answer("The current", lambda solution: solution.history[_LEFT][-1], 238.2e-12, "pA", 1e-12),
    "junction": Answer("The current at 0.4 V", at(0.4, _LEFT), shockley(0.4), "A/m²"),
    "water-splitting": Answer(
        "The current at -0.2 V", at(-0.2, _LEFT), -FARADAY * (1.33e-10 + 2.03e-10) * 500**2 / (1500 * 50e-6), "A/m²"
    ),
    # From Ward and Tordai's integral equation for a sphere.
    "dynamic-tension": Answer(
        "The fall of the tension in 40 s",
        lambda solution: 0.072 - solution.history["tension:left"][-1],
        11.08355e-3,
        "mN/m",
        1e-3,
    ),
    # From the quadrature of the rate law along the scan.
    "bound-couple": Answer("The cathodic peak", lambda solution: solution.history[_LEFT].min(), -0.7123649, "A/m²"),
    # From the steady coverage in closed form, with the film's drop in H+.
    "hydrogen-evolution": Answer("The current at -0.25 V", at(-0.25, _LEFT), -235.5618, "A/m²"),
    # These two are from radial_bubble.py.
    "surfactant-trap": Answer(
        "The coverage at the end", lambda run: run.history[_TRAPPED][-1], 3.7761e-5, "× 10⁻⁶", 1e-6
    ),
    "oscillating-bubble": Answer(
        "The range of the coverage", lambda run: np.ptp(run.history[_TRAPPED]), 2.315e-5, "× 10⁻⁶", 1e-6
    ),
    "silica-pore": Answer(
        "The mean surface charge at pH 8",
        lambda solution: -FARADAY * at(8, "coverage:silica:SiO-*")(solution),
        silanol_charge(8),
        "mC/m²",
        1e-3,
    ),
    # From Taylor-Hood elements on 25,000 triangles, graded to the corners.
    "nanopore-flow": Answer(
        "The flow rate", lambda solution: solution.history["flow_rate:top"][-1], 1.07129e-17, "fL/s", 1e-18
    ),
    # From O'Brien and White's linearised equations, by collocation.
    "electrophoresis": Answer(
        "The mobility at -51.4 mV", lambda solution: mobilities(solution)[2], -3.06167e-8, "µm cm/(V s)", 1e-8
    ),
    "induced-charge": Answer(
        "The fastest slip",
        lambda solution: np.linalg.norm(solution.sample("velocity", [[1e-5 / 2**0.5] * 2])),
        2 * WATER * 100**2 * 1e-5 / 0.89e-3,
        "nm/s",
        1e-9,
    ),
    "streaming-potential": Answer(
        "The voltage at 10 kPa", at(1e4, "voltage:top"), 1e4 * STREAMING_COEFFICIENT, "mV", 1e-3
    ),
    "perovskite": Answer(
        "The current at 0 V",
        lambda solution: np.interp(12, solution.history["t"], solution.history["circuit_current:right"]),
        FARADAY * 1.4e21 / AVOGADRO * np.expm1(-1.3e7 * 400e-9),
        "A/m²",
    ),
}
