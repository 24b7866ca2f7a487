"""A voltammogram beside other simulators, and whole solves beside those of release 2."""

import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ghostfem
from benchmarks.measurements import timed
from benchmarks.runs import RELEASE_2, ROOT, Bench, peer_environment, release_2
from ghostfem.case.files import case_files

Rows = Iterator[list[str]]
STORED, FAULTS = ROOT / "tests/stored/release-2/cases", ROOT / "tests/faults"
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "GHOSTFEM_THREADS": "1"}
_LONGEST = 100  # processor seconds, after which a solve is given up

# It prints the least processor time of some solves, and the peak of memory.
_TIMED_SOLVE = """
import json, sys, time
import ghostfem
case, seconds = ghostfem.load_case(sys.argv[1]), []
while len(seconds) < 2 and sum(seconds) < 15:
    began = time.process_time()
    ghostfem.solve(case)
    seconds.append(time.process_time() - began)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([min(seconds), int(peak.split()[1]) / 1e3]))
"""


def voltammogram(bench: Bench) -> Rows:
    yield ["mechanism", "simulator", "ms", "over ghostfem's", "largest error, over the peak"]
    python = peer_environment("voltammetry", "pybamm", "cvsim", "electrokitty") / "bin/python"
    variables = os.environ | _ONE_THREAD | {"PYBAMM_DISABLE_TELEMETRY": "true"}
    product = {"valence": 0, "diffusivity": 1e-9, "initial": 0}
    following = {"species.P": product, "reactions.decay": {"equation": "Red -> P", "forward": 10}}
    for mechanism, decay, changes in (("E", 0, {}), ("EC", 10, following)):
        case = ghostfem.load_case(STORED / "voltammogram.toml", changes)
        seconds, solution = timed(case, repeats=8)
        ours = {
            "seconds": seconds,
            "times": solution.history["t"],
            "currents": solution.history["circuit_current:left"],
        }
        command = [str(python), "-P", str(Path(__file__).with_name("voltammetry_peers.py")), str(decay)]
        printed = subprocess.run(command, env=variables, check=True, capture_output=True, text=True).stdout
        accurate = ghostfem.solve(case.with_changes({"domain.tolerance": 1e-4})).history
        for name, found in ({"ghostfem": ours} | json.loads(printed.splitlines()[-1])).items():
            times = np.linspace(0.1, 10, 1000)
            wanted = np.interp(times, accurate["t"], accurate["circuit_current:left"])
            error = np.abs(np.interp(times, found["times"], found["currents"]) - wanted).max() / np.abs(wanted).max()
            yield [
                mechanism,
                name,
                f"{1e3 * found['seconds']:.0f}",
                f"{found['seconds'] / seconds:.2f}",
                f"{error:.2%}",
            ]


def _cases() -> Iterator[tuple[str, ghostfem.Case, dict[str, Any]]]:
    """Each with the changes that only the present solver gets."""
    for name in ("voltammogram", "double-layer-scan"):
        yield name, ghostfem.load_case(STORED / f"{name}.toml"), {}
    for name in ("fast-ec", "total-catalysis", "chronopotentiometry", "charged-wall", "tiny-current", "microdisc-step"):
        yield name, ghostfem.load_case(FAULTS / f"{name}.toml"), {}
    yield "thin-pipette, one gap", ghostfem.load_case(FAULTS / "thin-pipette.toml", {"parameters.d": "50 nm"}), {}
    at_3_percent = ghostfem.load_case(STORED / "microdisc.toml")
    yield "microdisc, at 1% against 3%", at_3_percent, {"domain.tolerance": None, "time.tolerance": None}
    yield "conical-pore-iv", ghostfem.load_case("conical-pore-iv"), {}
    yield "diode, 11 voltages", ghostfem.load_case("diode", {"sweep.values": {"start": 0, "stop": 1, "count": 11}}), {}


def _solved_by(source: Path, case: ghostfem.Case, folder: Path) -> tuple[float, float]:
    """Seconds and MB."""
    for name, content in case_files(case).items():
        (folder / name).write_bytes(content)
    variables = os.environ | _ONE_THREAD | {"PYTHONPATH": str(source)}
    command = [sys.executable, "-P", "-c", _TIMED_SOLVE, str(folder / "case.toml")]
    limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (_LONGEST, 2 * _LONGEST))
    done = subprocess.run(command, env=variables, capture_output=True, preexec_fn=limit)
    if done.returncode == -signal.SIGXCPU:
        return _LONGEST, np.nan
    done.check_returncode()
    seconds, megabytes = json.loads(done.stdout)
    return seconds, megabytes


def _beside_release_2(cases: Iterator[tuple[str, ghostfem.Case, dict[str, Any]]]) -> Rows:
    yield ["case", "release 2, s", "now, s", "ratio", "release 2, MB", "now, MB"]
    with tempfile.TemporaryDirectory() as scratch:
        earlier = release_2(Path(scratch))
        for name in ("diode", "conical-pore"):  # so that no timed run compiles
            _solved_by(earlier, ghostfem.load_case(name, {"sweep": None}), earlier)
        for name, case, changes in cases:
            before, now = _solved_by(earlier, case, earlier), _solved_by(ROOT, case.with_changes(changes), earlier)
            over = "over " * (before[0] == _LONGEST)
            seconds = [f"{over}{before[0]:.3g}", f"{now[0]:.3g}", f"{over}{before[0] / now[0]:.3g}"]
            yield [name, *seconds, f"{before[1]:.0f}", f"{now[1]:.0f}"]


def release(bench: Bench) -> Rows:
    return _beside_release_2(_cases())


def shipped(bench: Bench) -> Rows:
    """Those that release 2 had too, and that `release` leaves out."""
    listing = ["git", "ls-tree", "--name-only", RELEASE_2, "ghostfem/case/shipped/"]
    paths = map(Path, subprocess.run(listing, cwd=ROOT, check=True, capture_output=True, text=True).stdout.split())
    names = [
        path.stem for path in paths if path.suffix == ".toml" and path.stem not in ("conical-pore-iv", "microdisc")
    ]
    return _beside_release_2((name, ghostfem.load_case(name), {}) for name in names)
