"""Sweeps beside DEVSIM, spectra, and how soon a small case is done."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ghostfem
from benchmarks.runs import Bench, peer_environment

Rows = Iterator[list[str]]
_VOLTAGES = {"start": 0, "stop": 1, "count": 11}


def timed(case: ghostfem.Case, repeats: int = 3) -> tuple[float, Any]:
    """The processor time of the fastest of some whole calls of `solve`, on one thread. A first call warms up."""
    os.environ["GHOSTFEM_THREADS"] = "1"
    times = []
    for _ in range(repeats + (repeats > 1)):
        began = time.process_time()
        solution = ghostfem.solve(case)
        times.append(time.process_time() - began)
    return min(times), solution


def _devsim(cells: list[int]) -> dict[str, Any]:
    folder = peer_environment("devsim", "devsim", "mkl", "numpy")
    variables = {
        "DEVSIM_MATH_LIBS": str(min(folder.glob("lib/libmkl_rt.so.*"))),
        "MKL_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
    }
    command = [str(folder / "bin/python"), "-P", str(Path(__file__).with_name("devsim_diode.py")), *map(str, cells)]
    printed = subprocess.run(command, env=os.environ | variables, check=True, capture_output=True, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def diode(bench: Bench) -> Rows:
    yield ["cells", "ghostfem", "Newton iterations", "DEVSIM", "its iterations", "ratio", "currents differ by"]
    for cells in ([400, 40], [800, 80]):
        seconds, ours = timed(ghostfem.load_case("diode", {"domain.cells": cells, "sweep.values": _VOLTAGES}))
        theirs = _devsim(cells)
        difference = np.abs(ours.sweep["circuit_current:left"][1:] / theirs["currents"][1:] - 1).max()
        row = [" x ".join(map(str, cells)), f"{seconds:.2f} s", str(ours.summary["newton_iterations"])]
        yield [
            *row,
            f"{theirs['seconds']:.1f} s",
            str(theirs["iterations"]),
            f"{theirs['seconds'] / seconds:.1f}",
            f"{difference:.0e}",
        ]


def cone(bench: Bench) -> Rows:
    yield ["the cone's 21 voltages", "seconds", "Newton iterations", "nA at -0.4 V", "nA at 0.4 V"]
    chosen = ghostfem.load_case("conical-pore-iv")
    for label, case in (
        ("given grid", ghostfem.load_case("conical-pore", {"sweep": chosen.sweep})),
        ("chosen grids", chosen),
    ):
        seconds, solution = timed(case, repeats=1)
        currents = (f"{1e9 * current:.4f}" for current in solution.sweep["circuit_current:top"][[0, -1]])
        yield [label, f"{seconds:.1f}", str(solution.summary["newton_iterations"]), *currents]


def spectrum(bench: Bench) -> Rows:
    yield ["60 frequencies", "unknowns", "seconds", "ms a frequency", "ms a Newton iteration", "ratio"]
    one = {"sweep": None, "impedance": {"electrode": "left", "frequencies": {"start": 1e-2, "stop": 1e6, "count": 60}}}
    two = {"impedance.frequencies.start": 1e3, "impedance.frequencies.stop": 1e10, "boundary.left.potential": 0.2}
    for label, case in (
        ("1D, CO2 reduction", ghostfem.load_case("co2-reduction", one)),
        ("2D, the diode", ghostfem.load_case("diode", one | two)),
    ):
        summary = timed(case, repeats=2)[1].summary
        each, newton = summary["impedance_seconds"] / 60, summary["seconds"]["stepping"] / summary["newton_iterations"]
        yield [
            label,
            f"{summary['unknowns']:,}",
            f"{60 * each:.2f}",
            f"{1e3 * each:.1f}",
            f"{1e3 * newton:.1f}",
            f"{each / newton:.1f}",
        ]


def start(bench: Bench) -> Rows:
    yield ["from command to exit", "seconds", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        run = [sys.executable, "-m", "ghostfem", "run", "double-layer", "--out", folder, "--force"]
        commands = {
            "import scipy.sparse.linalg": [sys.executable, "-c", "import scipy.sparse.linalg"],
            "double-layer, with no plots": [*run, "--no-plots"],
            "double-layer": run,
        }
        seconds = np.min([[_wall_time(command) for command in commands.values()] for _ in range(5)], axis=0)
    for label, taken in zip(commands, seconds, strict=True):
        yield [label, f"{taken:.2f}", f"{taken / seconds[0]:.1f}"]


def _wall_time(command: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began
