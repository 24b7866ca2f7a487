"""For each curve of the gallery, what theory gives beside it. The figures and the tests both use them.

Nothing here calls the solver: each curve is a closed form, a quadrature or a small integral equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import gallery
import numpy as np
import radial_bubble
from gallery import F_OVER_RT, RT
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf, expn

from ghostfem import Solution
from ghostfem.case.units import FARADAY

LEFT = "circuit_current:left"


@dataclass(frozen=True)
class Chart:
    """A computed curve and the known one, at the same `x` and in the units of the labels.

    Attributes:
        known: NaN where the theory says nothing. A Nyquist plot has complex curves, and no `x`.
        theory: The name of the known curve, or "" if there is none.
        is_exact: Whether the theory is that of the case itself, and not of a limit or a simpler model.
        look: Settings for matplotlib's axes, such as a logarithmic scale.
    """

    xlabel: str
    ylabel: str
    x: np.ndarray | None
    computed: np.ndarray
    known: np.ndarray | None = None
    theory: str = ""
    is_exact: bool = False
    look: dict = field(default_factory=dict)

    @property
    def difference(self) -> float:
        """The largest, as a share of the known curve's largest value."""
        return np.nanmax(np.abs(self.computed - self.known)) / np.nanmax(np.abs(self.known))


def swept(solution: Solution) -> np.ndarray:
    return next(iter(solution.sweep.values()))


def where(x: np.ndarray, holds: np.ndarray, law: Callable[[float], float]) -> np.ndarray:
    return np.array([law(one) if counts else np.nan for one, counts in zip(x, holds, strict=True)])


def at_points(x: np.ndarray, values: dict[float, float]) -> np.ndarray:
    return np.array([values.get(round(one, 9), np.nan) for one in x])


def conical_pore(solution: Solution) -> list[Chart]:
    volts, known = swept(solution), {-0.4: -0.5163, 0.4: 0.2449}
    currents = 1e9 * solution.sweep["circuit_current:top"]
    return [Chart("voltage (V)", "current (nA)", volts, currents, at_points(volts, known), "body-fitted meshes", True)]


def dielectric_pore(solution: Solution) -> list[Chart]:
    """The pore with Hall's access resistance, across the membrane's capacitance, in series with the baths."""
    radius, thickness, s = 5e-9, 20e-9, 2j * np.pi * solution.frequencies
    conductivity = gallery.KCL_CONDUCTIVITY + s * gallery.WATER
    pore = (thickness / (np.pi * radius**2) + 1 / (2 * radius)) / conductivity
    baths = 780e-9 / (np.pi * 400e-9**2 * conductivity)
    known = baths + 1 / (1 / pore + s * gallery.membrane_capacitance())
    sizes, look = (np.abs(solution.impedance) / 1e6, np.abs(known) / 1e6), {"xscale": "log", "yscale": "log"}
    return [Chart("frequency (Hz)", "|Z| (MΩ)", solution.frequencies, *sizes, "equivalent circuit", look=look)]


def pipette(solution: Solution) -> list[Chart]:
    """The theory leaves a constant open, so both resistances are counted from that at 4 nm."""
    gaps, currents = swept(solution), solution.sweep["circuit_current:pipette"]
    rise = (0.1 / currents - 0.1 / currents[1]) / 1e6
    known = where(gaps, gaps < 40e-9, lambda gap: (gallery.gap_resistance(gap) - gallery.gap_resistance(4e-9)) / 1e6)
    look = {"xscale": "log"}
    return [
        Chart("gap (nm)", "current (nA)", 1e9 * gaps, 1e9 * currents, look=look),
        Chart("gap (nm)", "resistance, less that at 4 nm (MΩ)", 1e9 * gaps, rise, known, "a thin gap", look=look),
    ]


def disc_step(t: np.ndarray) -> np.ndarray:
    """Mahon and Oldham's current after a step, at the gallery's disc and for 1 mM."""
    s = 1e-9 * t / 5e-6**2
    early = 1 / np.sqrt(np.pi * s) + 1 + np.sqrt(s / (4 * np.pi)) - 3 * s / 25 + 3 * s**1.5 / 226
    late = 4 / np.pi + 8 / np.sqrt(np.pi**5 * s) + 25 * s**-1.5 / 2792 - s**-2.5 / 3880 - s**-3.5 / 4500
    return np.pi * FARADAY * 1e-9 * 5e-6 * np.where(s < 1.281, early, late)


def reduced_share(volts: np.ndarray) -> np.ndarray:
    """Nernst's equation, for E0 = 0."""
    return 1 / (1 + np.exp(F_OVER_RT * volts))


def microdisc(solution: Solution) -> list[Chart]:
    """Each change of the reduced share at the disc starts a step's current."""

    def current(t: float) -> float:
        roots = np.linspace(0, np.sqrt(t), 2001)  # of the time since each change, since that current is singular
        shares = reduced_share(np.abs(t - roots**2 - 0.4) - 0.2)
        return np.diff(shares) @ disc_step(((roots[1:] + roots[:-1]) / 2) ** 2) - shares[-1] * disc_step(t)

    t, volts, amperes = (solution.history[name] for name in ("t", "voltage:disc", "circuit_current:disc"))
    later = t > 0.008
    curves = 1e9 * amperes[later], 1e9 * np.array([current(one) for one in t[later]])
    return [Chart("potential (V)", "current (nA)", volts[later], *curves, "Mahon and Oldham, convolved", True)]


def square_wave(solution: Solution) -> list[Chart]:
    treads, net = solution.samples["potential"], solution.samples["net_current"]
    known = np.array([gallery.square_wave_current(tread) for tread in range(1, len(treads) + 1)])
    return [Chart("potential (V)", "net current (µA)", treads, 1e6 * net, 1e6 * known, "Cottrell, summed", True)]


def randles(solution: Solution) -> list[Chart]:
    curves = 1e4 * solution.impedance.conj(), 1e4 * gallery.randles_impedance(solution.frequencies).conj()
    look = {"aspect": "equal", "ylim": (-20, 480)}
    return [Chart("Re Z (Ω cm²)", "−Im Z (Ω cm²)", None, *curves, "Randles' circuit", True, look)]


def crowding(solution: Solution) -> list[Chart]:
    volts = swept(solution)
    known = gallery.crowded_capacitance(np.where(np.abs(volts) < 1e-6, 1e-6, volts))
    curves = 100 * solution.capacitance, 100 * known
    return [Chart("potential (V)", "capacitance (µF/cm²)", volts, *curves, "Bikerman", True, {"ylim": (0, 220)})]


def co2_reduction(solution: Solution) -> list[Chart]:
    volts = swept(solution)
    curves = -solution.sweep[LEFT], -where(volts, volts > -1.41, gallery.co2_kinetic_current)
    return [Chart("potential (V)", "cathodic current (A/m²)", volts, *curves, "kinetics alone", look={"yscale": "log"})]


def membrane(solution: Solution) -> list[Chart]:
    volts = swept(solution)
    curves = solution.sweep[LEFT], gallery.ideal_membrane(volts)
    return [Chart("voltage (V)", "current (A/m²)", volts, *curves, "an ideal membrane, with no space charge")]


def rotating_disc(solution: Solution) -> list[Chart]:
    volts = swept(solution)
    curves = solution.sweep[LEFT], gallery.koutecky_levich(volts)
    return [Chart("potential (V)", "current (A/m²)", volts, *curves, "Koutecký and Levich", True)]


def junction(solution: Solution) -> list[Chart]:
    is_biased = np.abs(swept(solution)) > 1e-6
    volts = swept(solution)[is_biased]
    curves = np.abs(solution.sweep[LEFT][is_biased]), np.abs(gallery.shockley(volts))
    return [Chart("voltage (V)", "|current| (A/m²)", volts, *curves, "Shockley", look={"yscale": "log"})]


def water_splitting(solution: Solution) -> list[Chart]:
    volts = swept(solution)
    curves = solution.sweep[LEFT], np.full(len(volts), gallery.ANSWERS["water-splitting"].known)
    return [Chart("voltage (V)", "current (A/m²)", volts, *curves, "the salt's limiting current")]


def perovskite(solution: Solution) -> list[Chart]:
    volts, currents = (solution.history[name][1:] for name in ("voltage:right", "circuit_current:right"))
    known = np.full(len(volts), gallery.ANSWERS["perovskite"].known)
    return [Chart("voltage (V)", "current (A/m²)", volts, currents, known, "all absorbed photons")]


def ward_tordai(times: np.ndarray) -> np.ndarray:
    """The fall of the tension. The coverage is the integral of (c - c_wall) (sqrt(D / (pi age)) + D / radius)."""
    diffusivity, sites, constant, bulk, radius = 4e-10, 3e-6, 200, 0.02, 1e-4
    t = times[-1] * np.linspace(0, 1, 2001) ** 2
    at_wall = np.zeros(len(t))
    for now in range(1, len(t)):
        ages = t[now] - t[: now + 1]
        weights = -np.diff(2 * np.sqrt(diffusivity * ages / np.pi) + diffusivity * ages / radius)
        rest = bulk * weights.sum() - (weights @ at_wall[:now] + weights[:-1] @ at_wall[1:now]) / 2
        # Langmuir's isotherm, with the coverage rest - c_wall weights[-1] / 2, is a quadratic.
        first, second = constant * weights[-1] / 2, constant * (sites - rest) + weights[-1] / 2
        at_wall[now] = 2 * rest / (second + np.sqrt(second**2 + 4 * first * rest))
    return RT * sites * np.log1p(constant * np.interp(times, t, at_wall))


def dynamic_tension(solution: Solution) -> list[Chart]:
    t = solution.history["t"]
    curves = 1e3 * (0.072 - solution.history["tension:left"]), 1e3 * ward_tordai(t)
    return [Chart("time (s)", "fall of the surface tension (mN/m)", t, *curves, "Ward and Tordai", True)]


def oscillating_bubble(solution: Solution) -> list[Chart]:
    t, radial = solution.history["t"], radial_bubble.swinging()
    known = np.interp(t, np.linspace(0, t[-1], len(radial)), radial)
    curves = 1e6 * solution.history["coverage:bubble:anion*"], 1e6 * known
    return [Chart("time", "10⁶ × the mean coverage", t, *curves, "a radial model", True)]


def bound_couple(solution: Solution) -> list[Chart]:
    """Butler and Volmer's law for the oxidised share, integrated along the scan."""

    def rate(t: np.ndarray, oxidised: np.ndarray) -> np.ndarray:
        anodic = np.exp(F_OVER_RT * (np.abs(t - 1) - 0.5) / 2)
        return 2 * ((1 - oxidised) * anodic - oxidised / anodic)

    t, volts, currents = (solution.history[name][1:] for name in ("t", "voltage:left", LEFT))
    share = solve_ivp(rate, (0, 2), [1.0], "Radau", dense_output=True, rtol=1e-10, atol=1e-12, max_step=0.02).sol
    known = FARADAY * 1e-6 * rate(t, share(t)[0])
    return [Chart("potential (V)", "current (A/m²)", volts, currents, known, "the rate law, integrated", True)]


def hydrogen_evolution(solution: Solution) -> list[Chart]:
    def current(volts: float) -> float:
        """The coverage is steady, and the film carries the two protons of each molecule."""
        volmer, heyrovsky = np.exp(-F_OVER_RT * (volts - np.array([-0.05, 0.05])) / 2)

        def taken(protons: float) -> float:
            on, off = 200 * volmer * protons / 1e3, 200 / volmer
            away, back = 2 * heyrovsky * protons / 1e3, 2 / heyrovsky
            coverage = (on + back) / (on + off + away + back)
            return 2 * 2.2e-5 * (away * coverage - back * (1 - coverage))

        return -FARADAY * taken(brentq(lambda protons: taken(protons) - 9.311e-9 * (100 - protons) / 50e-6, 0, 200))

    volts = swept(solution)
    curves, look = (-solution.sweep[LEFT], -np.array([current(one) for one in volts])), {"yscale": "log"}
    return [Chart("potential (V)", "cathodic current (A/m²)", volts, *curves, "the steady coverage", True, look)]


def silica_pore(solution: Solution) -> list[Chart]:
    ph, table = swept(solution), solution.sweep
    charges = (
        1e3 * FARADAY * table["coverage:silica:SiO-*"],
        -1e3 * np.array([gallery.silanol_charge(one) for one in ph]),
    )
    return [
        Chart("pH", "conductance (nS)", ph, 1e9 * table["circuit_current:top"] / 0.01),
        Chart("pH", "−surface charge (mC/m²)", ph, *charges, "flat silica", look={"yscale": "log"}),
    ]


def electrophoresis(solution: Solution) -> list[Chart]:
    zeta = swept(solution)
    henry = (1 + np.exp(10) * (2 * expn(5, 10) - 5 * expn(7, 10))) * gallery.WATER * zeta / 0.89e-3
    mobilities = -1e8 * gallery.mobilities(solution), -1e8 * henry
    return [Chart("−ζ (mV)", "−mobility (µm cm/(V s))", -1e3 * zeta, *mobilities, "Henry", look={"ylim": (0, 6)})]


def streaming_potential(solution: Solution) -> list[Chart]:
    pressure = swept(solution)
    voltages = 1e3 * solution.sweep["voltage:top"], 1e3 * gallery.STREAMING_COEFFICIENT * pressure
    return [Chart("pressure (kPa)", "voltage (mV)", 1e-3 * pressure, *voltages, "Helmholtz and Smoluchowski", True)]


def double_layer(solution: Solution) -> list[Chart]:
    x, debye_length = np.geomspace(1e-11, 1e-7, 33), 10 * gallery.KCL_DEBYE_LENGTH
    computed = solution.sample("potential", np.c_[x, 0 * x])
    known = 4 / F_OVER_RT * np.arctanh(np.tanh(F_OVER_RT * 0.2 / 4) * np.exp(-x / debye_length))
    curves, look = (1e3 * computed, 1e3 * known), {"xscale": "log"}
    return [Chart("distance (nm)", "potential (mV)", 1e9 * x, *curves, "Gouy and Chapman", True, look)]


def capacitor(solution: Solution) -> list[Chart]:
    """The Laplace transform of the linearised equations, inverted along Talbot's contour."""

    def transform(s: np.ndarray) -> np.ndarray:
        """Of the electrode's charge. The potential goes as sinh(k x) + slope x, and no ion crosses x = 1."""
        debye, k = 0.05, np.sqrt(1 / 0.05**2 + s)
        slope = k * s * debye**2
        return 0.5 * 2 * debye**2 * (0.02 / s) * (k + slope) / (np.tanh(k) + slope + 0.1 * debye * (k + slope))

    def charge(t: float, count: int = 24) -> float:
        angles = (np.arange(count) + 0.5) * np.pi / count
        s = 0.4 * count / t * angles * (1 / np.tan(angles) + 1j)
        along = 0.4 * count / t * (1 / np.tan(angles) - angles / np.sin(angles) ** 2 + 1j)
        return (np.exp(s * t) * transform(s) * along).imag.sum() / count

    t, computed = solution.history["t"][1:], solution.history["charge:right"][1:]
    curves = 1e3 * computed, 1e3 * np.array([charge(one) for one in t])
    return [Chart("time", "1000 × the electrode's charge", t, *curves, "the linearised equations", True)]


def liquid_junction(solution: Solution) -> list[Chart]:
    """A neutral salt spreads with its ambipolar diffusivity, and its potential follows the logarithm."""
    x, cation, anion = np.linspace(0.5e-3, 1.5e-3, 41), 1.3344e-9, 2.0321e-9
    salt = 55 - 45 * erf((x - 1e-3) / np.sqrt(4 * 10 * 2 * cation * anion / (cation + anion)))
    known = RT / FARADAY * (anion - cation) / (anion + cation) * np.log(salt / salt[0])
    computed = solution.sample("potential", np.c_[x, 0 * x])
    curves = 1e3 * (computed - computed[0]), 1e3 * known
    return [Chart("x (mm)", "potential after 10 s (mV)", 1e3 * x, *curves, "ambipolar diffusion", True)]


def diode(solution: Solution) -> list[Chart]:
    volts, known = swept(solution), {0.1: 0.59025, 0.5: 1.06145, 1.0: 1.31252}
    currents = 1e3 * solution.sweep["current:right"]
    return [Chart("voltage (V)", "current (mA/m)", volts, currents, at_points(volts, known), "DEVSIM", True)]


CHARTS: dict[str, Callable[[Solution], list[Chart]]] = {
    "conical-pore-iv": conical_pore,
    "dielectric-pore": dielectric_pore,
    "pipette": pipette,
    "microdisc": microdisc,
    "square-wave": square_wave,
    "randles": randles,
    "crowding": crowding,
    "co2-reduction": co2_reduction,
    "membrane": membrane,
    "rotating-disc": rotating_disc,
    "junction": junction,
    "water-splitting": water_splitting,
    "perovskite": perovskite,
    "dynamic-tension": dynamic_tension,
    "oscillating-bubble": oscillating_bubble,
    "bound-couple": bound_couple,
    "hydrogen-evolution": hydrogen_evolution,
    "silica-pore": silica_pore,
    "electrophoresis": electrophoresis,
    "streaming-potential": streaming_potential,
    "double-layer": double_layer,
    "capacitor": capacitor,
    "liquid-junction": liquid_junction,
    "diode": diode,
}
