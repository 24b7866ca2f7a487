"""Random packs of spheres 12 voxels across, with a cell for each voxel: charged, and beside taufactor.

taufactor needs PyTorch, so it runs in an environment of its own. TAUFACTOR_PYTHON names that one's interpreter.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ghostfem
from benchmarks.runs import Bench
from scripts.sphere_pack import sphere_pack

VOXEL = 1.52e-9  # half the Debye length of 10 mM
CHARGE = -13.8e-3  # C/m^2, with which a flat wall is at two thermal volts
VOLTAGE = 0.1028  # four thermal volts
CORES = 2

_TAUFACTOR = """
import json, sys, time
import numpy, taufactor
liquid = 1 - numpy.load(sys.argv[1]).T.astype(int)
began, used = time.perf_counter(), time.process_time()
solver = taufactor.Solver(liquid, device="cpu")
solver.solve(verbose=False, conv_crit=float(sys.argv[2]), iter_limit=100_000)
print(json.dumps([time.perf_counter() - began, time.process_time() - used, float(numpy.ravel(solver.D_eff)[0])]))
"""


def pack_case(folder: Path, voxels: int, porosity: float, *, charged: bool) -> ghostfem.Case:
    """With two ions and charged walls, or else with one neutral species that diffuses through."""
    np.save(folder / "pack.npy", sphere_pack(voxels, porosity))
    solid = {"shape": "image", "file": folder / "pack.npy", "labels": [1]}
    domain = {**dict.fromkeys("xyz", (0, voxels * VOXEL)), "cells": [voxels] * 3, "holes": {"solid": solid}}
    keys: dict[str, Any] = {
        "physics": {"temperature": 298.15, "relative_permittivity": 78.5, "migration": charged},
        "species": {"tracer": {"valence": 0, "diffusivity": 1e-9, "initial": 1}},
        "boundary": {"left": {"concentration": {"tracer": 1}}, "right": {"concentration": {"tracer": 0}}},
    }
    if charged:
        keys["species"] = {"K+": {"initial": "10 mM"}, "Cl-": {"initial": "10 mM"}}
        keys["boundary"] = {
            "left": {"potential": VOLTAGE, "concentration": "initial"},
            "right": {"potential": 0, "concentration": "initial"},
            "solid": {"surface_charge": CHARGE},
        }
    return ghostfem.Case(domain=domain, time={"end": "steady"}, **keys)


def tomogram(bench: Bench) -> Iterator[list[str]]:
    """The solver scales each species so that the currents balance. The repair shows how little that took."""
    yield [
        "voxels",
        "porosity",
        "unknowns",
        "cycles",
        "seconds",
        "CPU seconds",
        "CPU µs an unknown",
        "peak memory",
        "in / out - 1",
        "repair",
    ]
    with tempfile.TemporaryDirectory() as folder:
        bench.ghost(pack_case(Path(folder), 16, 0.4, charged=True))  # so that no timed run compiles
        for voxels, porosity in ((64, 0.4), (128, 0.4), (128, 0.15)):
            cost = bench.ghost(pack_case(Path(folder), voxels, porosity, charged=True), CORES)
            summary, history = cost.solution.summary, cost.solution.history
            seconds, cpu, unknowns = summary["seconds"]["total"], cost.processor_seconds, summary["unknowns"]
            sizes = [f"{voxels}³", f"{summary['porosity']:.3f}", f"{unknowns:,}", str(summary["linear_iterations"])]
            costs = [f"{seconds:.0f}", f"{cpu:.0f}", f"{1e6 * cpu / unknowns:.0f}", f"{cost.peak_bytes / 1e9:.2f} GB"]
            miss = abs(history["current:left"][-1] / history["current:right"][-1] + 1)
            yield [*sizes, *costs, f"{miss:.0e}", f"{summary['largest_repair']:.0e}"]


def tortuosity(bench: Bench) -> Iterator[list[str]]:
    yield ["solver", "seconds", "CPU seconds", "effective over free diffusivity"]
    with tempfile.TemporaryDirectory() as folder:
        bench.ghost(pack_case(Path(folder), 16, 0.4, charged=False))
        cost = bench.ghost(pack_case(Path(folder), 128, 0.4, charged=False), CORES)
        summary = cost.solution.summary
        relative = summary["porosity"] / summary["tortuosity_factor"]
        yield ["ghostfem", f"{summary['seconds']['total']:.0f}", f"{cost.processor_seconds:.0f}", f"{relative:.4f}"]
        if "TAUFACTOR_PYTHON" not in os.environ:
            yield ["taufactor", "not run: set TAUFACTOR_PYTHON", "", ""]
            return
        for criterion in ("1e-2", "1e-3"):
            command = [os.environ["TAUFACTOR_PYTHON"], "-c", _TAUFACTOR, str(Path(folder) / "pack.npy"), criterion]
            variables = {**os.environ, "OMP_NUM_THREADS": str(CORES)}
            printed = subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stdout
            seconds, cpu, relative = json.loads(printed.splitlines()[-1])
            yield [f"taufactor, to {criterion}", f"{seconds:.0f}", f"{cpu:.0f}", f"{relative:.4f}"]
