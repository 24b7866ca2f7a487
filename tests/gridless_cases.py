"""Seeded cases in SI with no grid, as users state them, and their errors against reruns at a tenth of the tolerance.

`python tests/gridless_cases.py 0 200` prints a line for each, and the figures that docs/validation.md gives.
"""

import sys
import time

import numpy as np

import ghostfem as gf

WATER = {"temperature": 298.15, "relative_permittivity": 78.5}
SUPPORTED = {"temperature": 298.15, "migration": False}
BULK = {"potential": 0, "concentration": "initial"}


class Draw:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def __call__(self, low, high):
        """Evenly in the logarithm, to three digits."""
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def one_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def salt(self, low, high):
        level = self(low, high)
        cation, anion, ratio = self.one_of(("K+", "Cl-", 1), ("Na+", "Cl-", 1), ("Mg2+", "Cl-", 2), ("H+", "Cl-", 1))
        return {cation: {"initial": level}, anion: {"initial": ratio * level}}

    def couple(self, slowest):
        species = {
            "Ox": {"valence": 1, "diffusivity": self(3e-10, 2e-9), "initial": self(0.1, 10)},
            "Red": {"valence": 0, "diffusivity": self(3e-10, 2e-9), "initial": 0},
        }
        law = {"equation": "Ox + e- <=> Red", "standard_potential": 0, "rate_constant": self(slowest, 1)}
        return species, {"reactions": {"couple": law | {"transfer_coefficient": self(0.3, 0.7)}}}


# Each gives a case with no drive, the driven wall, its voltages at rest and in action, and its time scale.


def couple(draw):
    species, wall = draw.couple(1e-6)
    duration = draw(0.05, 20)
    case = {"domain": {"x": [0, draw(0.5, 8) * np.sqrt(1e-9 * duration)]}, "physics": SUPPORTED, "species": species}
    if draw.one_of(True, False):
        species["P"] = species["Red"]
        case["reactions"] = {"decay": {"equation": "Red -> P", "forward": draw(0.1, 1e5)}}
    walls = {"left": wall, "right": {"concentration": "initial"}}
    return case | {"boundary": walls}, "left", (0.25, -draw(0.05, 0.3)), duration


def buffer(draw):
    acid, base, length = draw(1, 200), draw(5, 200), draw(1e-5, 3e-4)
    protons = 0.0174 * acid / base
    levels = {"CH3COO-": base, "H+": protons, "OH-": 1e-8 / protons, "Na+": base + 1e-8 / protons - protons}
    species = {name: {"initial": level} for name, level in levels.items()}
    species["HAc"] = {"valence": 0, "diffusivity": 1.2e-9, "initial": acid}
    rates = draw.one_of({}, {"backward": 5e7})
    reactions = {
        "acid": {"equation": "HAc <=> H+ + CH3COO-", "equilibrium": 0.0174} | rates,
        "water": {"equation": "H2O <=> H+ + OH-", "equilibrium": 1e-8} | rates,
    }
    law = {"equation": "H+ + e- -> H(g)", "standard_potential": 0, "rate_constant": draw(1e-7, 1e-4)}
    wall = {"reactions": {"her": law}} | draw.one_of({}, {"stern_capacitance": draw(0.1, 0.4)})
    case = {"domain": {"x": [0, length]}, "physics": WATER, "species": species, "reactions": reactions}
    return case | {"boundary": {"left": wall, "right": BULK}}, "left", (-0.1, -draw(0.2, 0.6)), length**2 / 1e-9


def membrane(draw):
    film, thickness, fixed = draw(1e-5, 1e-4), draw(1e-5, 1e-4), draw(100, 2000)
    level = draw(5, 200)
    inside = f"abs(x) < {thickness / 2}"
    counter = (fixed + np.sqrt(fixed**2 + 4 * level**2)) / 2
    species = {
        "Na+": {"initial": f"where({inside}, {counter}, {level})"},
        "Cl-": {"initial": f"where({inside}, {counter - fixed}, {level})"},
    }
    physics = WATER | {"fixed_charge": f"where({inside}, {-fixed}, 0)"}
    case = {"domain": {"x": [-thickness / 2 - film, thickness / 2 + film]}, "physics": physics, "species": species}
    return case | {"boundary": {"left": BULK, "right": BULK}}, "left", (0, draw(0.01, 0.15)), film**2 / 1e-9


def charged_wall(draw):
    length = draw(1e-6, 1e-3)
    wall = {"stern_capacitance": draw(0.1, 1)}
    case = {"domain": {"x": [0, length]}, "physics": WATER, "species": draw.salt(0.5, 500)}
    voltage = draw.one_of(-1, 1) * draw(0.02, 0.4)
    return case | {"boundary": {"left": wall, "right": BULK}}, "left", (0, voltage), draw(1, 30) * length * 3


def wire(draw):
    radius = draw(1e-8, 1e-5)
    domain = {"symmetry": draw.one_of("axisymmetric", "spherical"), "x": [radius, radius * draw(5, 1000)]}
    species, wall = draw.couple(1e-4)
    level = draw(1, 300)
    species |= {"K+": {"initial": level}, "Cl-": {"initial": level + species["Ox"]["initial"]}}
    walls = {"left": wall | {"stern_capacitance": draw(0.1, 0.4)}, "right": BULK}
    case = {"domain": domain, "physics": WATER, "species": species, "boundary": walls}
    return case, "left", (0.2, -draw(0.05, 0.3)), draw(1, 100) * max(radius**2 / 1e-9, 1e-4)


def disc(draw):
    radius = draw(1e-7, 2e-5)
    species, wall = draw.couple(1e-9 / radius)
    domain = {"symmetry": "axisymmetric", "x": [0, radius * draw(10, 100)], "y": [0, radius * draw(10, 100)]}
    walls = {"disc": wall | {"on": "bottom", "where": f"x < {radius}"}, "top": {"concentration": "initial"}}
    case = {"domain": domain, "physics": SUPPORTED, "species": species, "boundary": walls}
    return case, "disc", (0.2, -draw(0.05, 0.3)), draw(0.3, 30) * radius**2 / 1e-9


def pore(draw):
    tip = draw(5e-9, 5e-8)
    length, base = tip * draw(3, 50), tip * draw(1, 4)
    bath = 10 * base
    corners = [[base, 0], [bath, 0], [bath, length], [tip, length]]
    domain = {"symmetry": "axisymmetric", "x": [0, bath], "y": [-bath, length + bath]}
    domain["holes"] = {"wall": {"shape": "polygon", "points": corners}}
    walls = {"wall": {"surface_charge": -draw(1e-3, 1e-2)}, "bottom": BULK, "top": BULK}
    case = {"domain": domain, "physics": WATER, "species": draw.salt(1, 100), "boundary": walls}
    return case, "bottom", (0, draw.one_of(-1, 1) * draw(0.02, 0.2)), (length + bath) ** 2 / 1e-9


SYSTEMS = [couple, buffer, membrane, charged_wall, wire, disc, pore]
TECHNIQUES = ["steady", "stepped", "scanned", "spectrum"]


def gridless_case(seed):
    """Returns its title, the case and the driven wall. Each 28 seeds in a row hold each pair once."""
    system, technique = SYSTEMS[seed % len(SYSTEMS)], TECHNIQUES[seed % len(TECHNIQUES)]
    case, wall, (rest, action), duration = system(Draw(seed))
    drive = action
    if technique == "steady":
        case["time"] = {"end": "steady"}
    elif technique == "stepped":
        case |= {"time": {"end": duration}, "output": {"times": [duration / 30, duration / 5]}}
    elif technique == "scanned":
        drive = {"start": rest, "vertices": [action, rest], "scan_rate": 2 * abs(action - rest) / duration}
    else:
        frequencies = {"start": 0.1 / duration, "stop": 1e3 / duration, "count": 9}
        case["impedance"] = {"electrode": wall, "frequencies": frequencies}
    case["boundary"][wall] = case["boundary"][wall] | {"potential": drive}
    return f"{system.__name__}, {technique}", gf.Case(**case), wall


def true_error(solution, better, wall):
    """Of what an instrument would show. The rules are those of the manual, and use none of the solver's code."""
    case, ours, theirs = solution.case, solution.history, better.history
    if case.impedance:
        return np.abs(solution.impedance / better.impedance - 1).max()
    column = f"circuit_current:{wall}"
    if case.time.steady:
        column = f"charge:{wall}" if case.boundary[wall].is_blocking else column
        return abs(ours[column][-1] / theirs[column][-1] - 1)
    if case.boundary[wall].waveform:
        shares = np.r_[np.linspace(0.01, 0.499, 200), np.linspace(0.51, 1, 200)]
        found, wanted = (np.interp(shares * case.time.final, run["t"], run[column]) for run in (ours, theirs))
        return np.abs(found - wanted).max() / np.abs(wanted).max()
    found, wanted = (np.interp(solution.times[1:], run["t"], run[column]) for run in (ours, theirs))
    means = np.interp(solution.times[1:], theirs["t"], np.cumsum(np.abs(theirs[column]) * theirs["dt"]))
    return (np.abs(found - wanted) / np.maximum(np.abs(wanted), 0.05 * means / solution.times[1:])).max()


def outcome(seed):
    """The case's title, its solution, its true error, and the seconds that it took."""
    title, case, wall = gridless_case(seed)
    began = time.process_time()
    solution = gf.solve(case)
    seconds = time.process_time() - began
    return title, solution, true_error(solution, gf.solve(case.with_changes({"domain.tolerance": 1e-3})), wall), seconds


if __name__ == "__main__":
    rows = []
    for seed in range(*map(int, sys.argv[1:])):
        title, solution, error, seconds = outcome(seed)
        rows.append(
            (solution.summary["error_estimate"], error / max(solution.summary["error_estimate"], 1e-9), seconds)
        )
        print(seed, title, solution.case.domain.counts, *(f"{value:.3g}" for value in rows[-1]), *solution.warnings)
    estimates, ratios, times = np.transpose(rows)
    print(f"Median estimate {np.median(estimates):.2g}; true error at most {ratios.max():.2g} times the estimate.")
    print(f"Median {np.median(times):.2g} s, and at most {times.max():.2g} s.")
