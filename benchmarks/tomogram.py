"""Random packs of spheres 12 voxels across, with a cell for each voxel: charged, and beside taufactor.

taufactor needs PyTorch, so it runs in an environment of its own. TAUFACTOR_PYTHON names an interpreter that has it
already, and TOMOGRAM_VOXELS gives another size than 128.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import ghostfem
from benchmarks.runs import ROOT, Bench, peer_environment, release_2
from ghostfem.case.files import case_files
from ghostfem.studies.crosscheck import find_mpiexec
from scripts.sphere_pack import sphere_pack

VOXEL = 1.52e-9  # half the Debye length of 10 mM
CHARGE = -13.8e-3  # C/m^2, with which a flat wall is at two thermal volts
VOLTAGE = 0.1028  # four thermal volts
VOXELS = int(os.environ.get("TOMOGRAM_VOXELS", 128))

_MEASURED = """
import atexit, resource
from ghostfem.cli.main import main
atexit.register(lambda: print(f"cost: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss};"))
main()
"""
_TAUFACTOR = """
import json, resource, sys, time
import numpy, taufactor
liquid = 1 - numpy.load(sys.argv[1]).T.astype(int)
began = time.perf_counter()
solver = taufactor.Solver(liquid, device="cpu")
solver.solve(verbose=False, conv_crit=float(sys.argv[2]), iter_limit=100_000)
kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([time.perf_counter() - began, kilobytes, solver.iter, float(numpy.ravel(solver.D_eff)[0])]))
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


@dataclass(frozen=True)
class Run:
    """A whole `ghostfem run`, with its files and its check on coarser grids. The memory is the largest rank's."""

    summary: dict[str, Any]
    seconds: float
    peak_bytes: float

    @property
    def costs(self) -> list[str]:
        return [f"{self.seconds:.1f}", f"{self.summary['seconds']['stepping']:.1f}", f"{self.peak_bytes / 1e9:.2f} GB"]


def _run(folder: Path, source: Path = ROOT, ranks: int = 0) -> Run:
    """The case in a folder, on one thread, by the ghostfem in `source`."""
    launcher = [find_mpiexec(), "-n", str(ranks)] * bool(ranks)
    words = ["run", str(folder / "case.toml"), "--out", str(folder / "out"), "--force", "--no-plots"]
    variables = os.environ | {"PYTHONPATH": str(source), "GHOSTFEM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    command, began = [*launcher, sys.executable, "-P", "-c", _MEASURED, *words], time.perf_counter()
    printed = subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stdout
    seconds = time.perf_counter() - began
    kilobytes = max(map(int, re.findall(r"cost: (\d+);", printed)))
    return Run(json.loads((folder / "out/summary.json").read_bytes()), seconds, 1024 * kilobytes)


def _written(folder: Path, voxels: int, *, charged: bool) -> Path:
    for name, content in case_files(pack_case(folder, voxels, 0.4, charged=charged)).items():
        (folder / name).write_bytes(content)
    return folder


def _beside_release_2(folder: Path, *, charged: bool) -> Iterator[list[str]]:
    key = "relative_conductivity" if charged else "tortuosity_factor"
    yield ["solver", "seconds", "of which solving", "peak memory", "cycles", key.replace("_", " ")]
    sources = {"release 2": release_2(folder / "release-2"), "now": ROOT}
    for source in sources.values():  # so that no timed run compiles
        _run(_written(folder, 16, charged=charged), source)
    for name, source in sources.items():
        run = _run(_written(folder, VOXELS, charged=charged), source)
        yield [name, *run.costs, str(run.summary["linear_iterations"]), f"{run.summary[key]:.4f}"]


def tomogram(bench: Bench) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _beside_release_2(Path(folder), charged=True)


def tortuosity(bench: Bench) -> Iterator[list[str]]:
    python = os.environ.get("TAUFACTOR_PYTHON") or peer_environment("taufactor", "taufactor") / "bin/python"
    with tempfile.TemporaryDirectory() as folder:
        yield from _beside_release_2(Path(folder), charged=False)
        porosity = 1 - np.load(Path(folder) / "pack.npy").mean()
        for criterion in ("1e-2", "1e-3"):
            command = [str(python), "-c", _TAUFACTOR, str(Path(folder) / "pack.npy"), criterion]
            variables = {**os.environ, "OMP_NUM_THREADS": "1"}
            began = time.perf_counter()
            printed = subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stdout
            solving, kilobytes, sweeps, relative = json.loads(printed.splitlines()[-1])
            costs = [f"{time.perf_counter() - began:.1f}", f"{solving:.1f}", f"{1024 * kilobytes / 1e9:.2f} GB"]
            yield [f"taufactor, to {criterion}", *costs, str(sweeps), f"{porosity / relative:.4f}"]


def ranks(bench: Bench) -> Iterator[list[str]]:
    """The diffusivity of a pack twice as wide. Its first row is without mpiexec."""
    yield ["ranks", "seconds", "of which solving", "peak memory a rank", "cycles", "tortuosity factor"]
    with tempfile.TemporaryDirectory() as folder:
        _run(_written(Path(folder), 16, charged=False))
        _written(Path(folder), 2 * VOXELS, charged=False)
        for count in (0, 1, 2, 4):
            run = _run(Path(folder), ranks=count)
            answer = [str(run.summary["linear_iterations"]), f"{run.summary['tortuosity_factor']:.9f}"]
            yield [str(count or "none"), *run.costs, *answer]
