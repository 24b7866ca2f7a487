"""Prints each benchmark as a Markdown table. Name some of them to run only those."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

import ghostfem
from benchmarks.flow import flow
from benchmarks.measurements import cone, diode, spectrum, start
from benchmarks.runs import Bench, Cost
from benchmarks.tomogram import ranks, tomogram, tortuosity
from benchmarks.voltammetry import release, shipped, voltammogram
from ghostfem.studies.comparison import compare

Rows = Iterator[list[str]]
CLOUD = "(1e-6 + 2e-4 * exp(-((x - 0.5)^2 + (y - 0.2)^2) / 0.005))"


def paper_case(cells: int, epsilon: float = 1e-9, end: float = 0.1) -> ghostfem.Case:
    changes = {"domain.cells": [cells] * 2, "physics.epsilon": epsilon, "time.end": end}
    return ghostfem.load_case("bubble", changes | {"method.scheme": "I2", "output.times": []})


def neutral_case(cells: int, steps: int, epsilon: float = 1e-9) -> ghostfem.Case:
    """One neutral cloud, on which fixed steps are accurate at any epsilon."""
    clouds = {"species.cation.initial": CLOUD, "species.anion.initial": f"{CLOUD} * 265 / 23"}
    return paper_case(cells, epsilon, 1e-3 * steps).with_changes(clouds | {"time.step": 1e-3})


def best(repeats: int, *runs: Callable[[], Cost]) -> list[Cost]:
    """Each run's fastest of some interleaved rounds, since other loads on a machine only ever add time."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [min(costs, key=lambda cost: cost.seconds) for costs in zip(*rounds, strict=True)]


def compilation(bench: Bench) -> Rows:
    yield ["first run, compiling", "second run"]
    with tempfile.TemporaryDirectory() as cache:
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            bench.ghost(ghostfem.load_case("bubble", {"time.end": 1e-7}), environment={"NUMBA_CACHE_DIR": cache})
            seconds.append(time.perf_counter() - began)
    yield [f"{value:.1f} s" for value in seconds]


def reference(bench: Bench) -> Rows:
    yield ["case", "cells", "cores", "ghostfem", "FEniCSx", "ratio", "FEniCSx, refactoring", "ratio", "L2 difference"]
    for label, case, repeats in (
        ("paper's, adaptive", paper_case(100, end=1e-3), 3),
        ("paper's, adaptive", paper_case(400, end=5e-6), 1),
        ("neutral, fixed", neutral_case(100, 20), 3),
        ("neutral, fixed", neutral_case(400, 6), 1),
    ):
        for cores in (1, 2):
            runs = [partial(bench.ghost, case, cores), partial(bench.reference, case, cores)]
            runs += [partial(bench.reference, case, refactoring=True)] * (cores == 1)
            ours, *theirs = best(repeats, *runs)
            times = [text for c in theirs for text in (f"{c.per_step:.3f}", f"{c.per_step / ours.per_step:.1f}")]
            difference = max(d.l2 for d in compare(ours.solution, theirs[0].solution, last_only=True)[:2])
            size = f"{case.domain.counts[0]}²"
            yield [label, size, str(cores), f"{ours.per_step:.3f}", *[*times, "", ""][:4], f"{difference:.0e}"]


def epsilon(bench: Bench) -> Rows:
    yield ["case", "s a step at 1e-4", "at 1e-11", "ratio"]
    for label, build in (
        ("I2, neutral, fixed steps", partial(neutral_case, 100, 20)),
        ("I2, paper's, adaptive", partial(paper_case, 100)),
        ("positive, paper's, adaptive", lambda eps: paper_case(100, eps).with_changes({"method.scheme": "positive"})),
    ):
        mild, stiff = best(3, *(partial(bench.ghost, build(eps)) for eps in (1e-4, 1e-11)))
        yield [label, f"{mild.per_step:.3f}", f"{stiff.per_step:.3f}", f"{stiff.per_step / mild.per_step:.2f}"]


def size(bench: Bench) -> Rows:
    yield ["cells", "unknowns", "cycles a stage", "µs a step and unknown", "ratio", "peak memory"]
    first = 0.0
    for cells, repeats in ((100, 3), (400, 1), (1000, 1)):
        (cost,) = best(repeats, partial(bench.ghost, neutral_case(cells, 6)))
        summary = cost.solution.summary
        each = 1e6 * cost.per_step / summary["unknowns"]
        first = first or each
        counts = [f"{summary['unknowns']:,}", f"{summary['linear_iterations'] / summary['linear_solves']:.1f}"]
        yield [f"{cells}²", *counts, f"{each:.2f}", f"{each / first:.2f}", f"{cost.peak_bytes / 1e9:.2f} GB"]


def direct(bench: Bench) -> Rows:
    yield ["linear_solver", "seconds", "ratio", "steps", "mass drift", "lowest min/max", "largest L2 difference"]
    case = ghostfem.load_case("bubble", {"time.end": 1e-6, "output.times": []})
    costs = {name: bench.ghost(case.with_changes({"method.linear_solver": name})) for name in ("auto", "direct")}
    difference = max(d.l2 for d in compare(costs["auto"].solution, costs["direct"].solution))
    for name, cost in costs.items():
        summary = cost.solution.summary
        times = [f"{cost.seconds:.1f}", f"{cost.seconds / costs['auto'].seconds:.1f}", str(summary["steps"])]
        yield [name, *times, f"{summary['mass_drift']:.0e}", f"{summary['min_concentration']:.0e}", f"{difference:.0e}"]


def accuracy(bench: Bench) -> Rows:
    """A Bessel mode in an off-centre disc decays at the ambipolar rate."""
    yield ["cells", "ghostfem error", "seconds", "FEniCSx error", "seconds"]
    k, center = special.jn_zeros(1, 1)[0] / 0.42, (0.53, 0.46)
    mode = f"1 + 0.8 * j0({k} * hypot(x - {center[0]}, y - {center[1]}))"
    for cells in (25, 50, 100, 200):
        domain = {"cells": [cells] * 2, "container": {"shape": "circle", "center": center, "radius": 0.42}}
        species = {f"species.{n}.{key}": v for n in ("cation", "anion") for key, v in (("initial", mode), ("mass", 1))}
        changes: dict[str, object] = {"domain": domain, "time.step": 0.1 / cells, "output.probes": [], **species}
        case, row = paper_case(cells, 1e-11, 0.02).with_changes(changes), [f"{cells}²"]
        for cost in (bench.ghost(case), bench.reference(case)):
            points, weights = cost.solution.mesh.quadrature()
            exact = 1 + 0.8 * special.j0(k * np.hypot(*(points - center).T)) * np.exp(-0.75 * k**2 * 0.02)
            error = np.sqrt(np.average((cost.solution.sample("cation", points) - exact) ** 2, weights=weights))
            row += [f"{error:.1e}", f"{cost.seconds:.2f}"]
        yield row


BENCHMARKS = {
    table.__name__: table
    for table in (compilation, start, diode, cone, spectrum, reference, epsilon, size, direct, accuracy)
}
BENCHMARKS |= {table.__name__: table for table in (flow, voltammogram, release, shipped, tomogram, tortuosity, ranks)}


def print_table(name: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        for scheme in ("I2", "positive"):  # so that no timed run compiles
            bench.ghost(neutral_case(40, 2).with_changes({"method.scheme": scheme}))
        print(f"\n## {name}\n")
        for number, row in enumerate(BENCHMARKS[name](bench)):
            print("| " + " | ".join(row) + " |" + ("\n|" + " --- |" * len(row)) * (number == 0), flush=True)


if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if len(names) == 1:
        print_table(names[0])
    else:  # a run's peak memory counts from that of the process which starts it, so each table gets a new one
        for name in names:
            subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)
