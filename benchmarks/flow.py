"""What a solved flow costs: the nanopore beside the same case at rest, and the permeability of a pack of spheres."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import ghostfem
from benchmarks.runs import Bench
from benchmarks.tomogram import pack_case

AT_REST = dict.fromkeys(["physics.viscosity", "boundary.top.pressure", "boundary.bottom.pressure"])
PRESSED = {
    "species": None,
    "physics": {"viscosity": 1e-3},
    "boundary": {"left": {"pressure": 1}, "right": {"pressure": 0}},
}


def flow(bench: Bench) -> Iterator[list[str]]:
    yield ["case", "cells", "seconds of the solve", "CPU seconds of the command", "peak memory", "estimated error"]
    with tempfile.TemporaryDirectory() as folder:
        pack = pack_case(Path(folder), 64, 0.4, charged=False).with_changes(PRESSED)
        for name, case in {
            "nanopore at rest": ghostfem.load_case("nanopore-flow", AT_REST),
            "nanopore with its flow": ghostfem.load_case("nanopore-flow"),
            "pack, a cell for each voxel": pack,
            "pack, no grid given": pack.with_changes({"domain.cells": None}),
        }.items():
            cost = bench.ghost(case)
            summary, cells = cost.solution.summary, " × ".join(map(str, cost.solution.case.domain.counts))
            error = f"{summary['error_estimate']:.1%}" if "error_estimate" in summary else ""
            seconds = [f"{summary['seconds']['total']:.1f}", f"{cost.processor_seconds:.1f}"]
            yield [name, cells, *seconds, f"{cost.peak_bytes / 1e9:.2f} GB", error]
