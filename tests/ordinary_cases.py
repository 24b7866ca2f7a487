"""Seeded cases in one dimension, as users set them up, and their errors against a much finer run."""

import re

import numpy as np

import ghostfem as gf
from ghostfem.runs.solve import solve_unchecked

IONS = {"K+": (1, 1.96e-9), "H+": (1, 9.31e-9), "Ca^2+": (2, 0.79e-9), "Cl-": (-1, 2.03e-9), "SO4^2-": (-2, 1.07e-9)}
PERMITTIVITY = 78.5 * 8.854e-12
FARADAY, THERMAL = 96485.33, 0.025693


def _between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _neutral_mix(random, names, level):
    mix = {name: level * _between(random, 0.1, 1) for name in names}
    positive, negative = (sum(max(sign * IONS[n][0], 0) * c for n, c in mix.items()) for sign in (1, -1))
    return {name: c * (positive / negative if IONS[name][0] < 0 else 1) for name, c in mix.items()}


def debye_length(mix):
    return np.sqrt(PERMITTIVITY * THERMAL / (FARADAY * sum(IONS[name][0] ** 2 * c for name, c in mix.items())))


def ordinary_case(seed):
    """2 to 4 ions at 0.01 to 1000 mM, over 10 nm to 1 cm, at up to 1 V: open or closed, steady or in time."""
    random = np.random.default_rng(seed)
    names = [random.choice(["K+", "H+", "Ca^2+"]), random.choice(["Cl-", "SO4^2-"])]
    names += list(random.choice([name for name in IONS if name not in names], random.integers(3), replace=False))
    mix = _neutral_mix(random, [str(name) for name in names], _between(random, 0.01, 1000))
    length, debye = _between(random, 1e-8, 1e-2), debye_length(mix)
    voltage = float(random.choice([-1, 1])) * _between(random, 0.005, 1)
    stern = _between(random, 2e-10, 2e-9)
    cation = next(iter(mix))
    left = [
        {"potential": voltage},
        {"potential": voltage, "stern_length": stern},
        {"surface_charge": voltage / 10},
        {
            "potential": voltage,
            "concentration": _neutral_mix(random, mix, max(mix.values()) * _between(random, 0.1, 10)),
        },
        {"potential": voltage, "concentration": {cation: mix[cation] * _between(random, 1, 100)}},
    ][random.integers(5)]
    right = {"potential": 0, "concentration": mix}
    if "concentration" not in left and random.random() < 0.4:
        right = {"potential": 0, "stern_length": left.get("stern_length", 0)}
    cells = int(random.choice([50, 100, 200, 400]))
    domain = {"x": [0, length], "cells": [cells]}
    first = max(debye * _between(random, 1e-3, 3), 1e-10 * length)
    if random.random() < 0.75 and first < length / cells:
        domain["grading"] = {"left": first} | ({} if "concentration" in right else {"right": first})
    end = "steady" if random.random() < 0.5 else _between(random, 0.3 * min(debye / length, 0.1), 1) * length**2 / 1e-9
    return gf.Case(
        domain=domain,
        physics={"temperature": 298.15, "relative_permittivity": 78.5},
        species={
            name: {"valence": IONS[name][0], "diffusivity": IONS[name][1], "initial": c} for name, c in mix.items()
        },
        boundary={"left": left, "right": right},
        time={"end": end},
        output={"probes": [0, 0.1 * length, 0.5 * length, length]},
    )


def much_finer(case):
    length = case.domain.x[1]
    debye = debye_length({name: species.initial for name, species in case.species.items()})
    first = max(min(1e-5 * debye, 1e-5 * length), 1.1e-11 * length)
    grading = {"left": first, "right": first}
    return solve_unchecked(
        case.with_changes({"domain.cells": [2000], "domain.grading": grading, "time.tolerance": 2e-4})
    )


def largest_error(solution, finer):
    """Of the last charges, currents and probes, each relative to the largest of its kind, and of each species."""
    case = solution.case
    count = len(case.output.probes)
    errors = []
    for name in [*case.species, "potential"]:
        error = np.abs(solution.probes[name][-count:] - finer.probes[name][-count:]).max()
        errors.append(error / max(np.abs(finer.probes[name][-count:]).max(), 1e-4 if name == "potential" else 0))
    points, widths = finer.mesh.centres()
    for name in case.species:
        misplaced = widths @ np.abs(solution.sample(name, points) - finer.sample(name, points))
        errors.append(misplaced / finer.history[f"mass:{name}"][-1])
    charges = [f"charge:{wall}" for wall in case.boundary if len(case.boundary[wall].concentration) < len(case.species)]
    scale = max((np.abs(finer.history[column]).max() for column in charges), default=1)
    errors += [abs(solution.history[column][-1] - finer.history[column][-1]) / scale for column in charges]
    if all(wall.concentration for wall in case.boundary.values()):
        ours, theirs = (
            np.array([last_rate(run, f"current:{wall}") for wall in case.boundary]) for run in (solution, finer)
        )
        errors.append(np.abs(ours - theirs).max() / np.abs(theirs).max())
    return max(errors)


def last_rate(solution, column):
    """A column of means over the steps, carried on to the end of the last step."""
    values, dt = solution.history[column], solution.history["dt"]
    if solution.case.time.steady:
        return values[-1]
    return values[-1] + (values[-1] - values[-2]) * dt[-1] / (dt[-1] + dt[-2])


def errors_warned_of(solution, finer):
    """The true error of each flow that a warning names, at the time that it names."""
    pattern = r"((?:circuit_current|outflux):\S+) is off by [^(;]*\(at t = (\S+) s\)"
    for column, t in re.findall(pattern, " ".join(solution.warnings)):
        ours, theirs = (np.interp(float(t), run.history["t"], run.history[column]) for run in (solution, finer))
        yield abs(ours / theirs - 1)


def verdict(seed):
    """The case's largest error, and its warnings. A stall raises SolveError."""
    case = ordinary_case(seed)
    solution = gf.solve(case)
    finer = much_finer(case)
    return max([largest_error(solution, finer), *errors_warned_of(solution, finer)]), solution.warnings
