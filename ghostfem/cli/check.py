"""`ghostfem check`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ghostfem.case.model import Case
from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Settings, read_case

if TYPE_CHECKING:
    from ghostfem.physics.problem import Problem


def check(case: CaseName, settings: Settings = None) -> None:
    """Validate a case without solving it, and show its size and its scales."""
    stated = read_case(case, settings)
    from ghostfem.checks.memory import expected_bytes
    from ghostfem.checks.review import review
    from ghostfem.physics.problem import Problem
    from ghostfem.simulation import grid_for

    rows = {}
    if stated.domain.is_chosen:
        stated = _on_first_grid(stated)
        rows["grid"] = (
            f"chosen by the run, for a tolerance of {100 * (stated.domain.tolerance or 0):.2g}%. Below is a first one, "
            "from the shapes and the data; the solution may change it and the double layers"
        )
    problem = Problem(stated, grid_for(stated))
    console.warn(review(problem))
    rows |= _grid_rows(problem) | _physics_rows(problem)
    if resolved := [name for name, wall in stated.boundary.items() if wall.double_layer == "resolved"]:
        rows["resolved double layers"] = ", ".join(resolved)
    if stated.thin_walls:
        rows["thin double layers"] = ", ".join(stated.thin_walls)
    rows["scheme"] = f"{stated.tableau}; {stated.formulation}" if stated.tableau else stated.scheme_name
    rows["expected memory"] = f"{expected_bytes(stated) / 1e9:.2g} GB"
    console.print_table(["", ""], list(rows.items()), f"{case} is valid")


def _on_first_grid(case: Case) -> Case:
    from ghostfem.choosing.planner import Planner

    planner = Planner(case)
    return planner.case_on(planner.grid(planner.fineness), case.time.tolerance)


def _grid_rows(problem: "Problem") -> dict[str, str]:
    case, cut, grid = problem.case, problem.cut, problem.grid
    domain = case.domain
    integrals = ("totals", "per unit length", "per unit area")[domain.extent_left_out]
    rows = {
        "domain": f"{domain.dimension}D, {domain.symmetry}; amounts, charges and currents are {integrals}",
        "cells": f"{' x '.join(map(str, domain.counts))}, of which {(cut.wet & ~cut.whole).sum():,} are cut",
        "nodes": f"{cut.liquid.sum():,} liquid, {cut.ghost.sum():,} ghost ({cut.snapped.sum()} snapped)",
        "pockets of liquid": str(problem.pockets.count),
        "unknowns": f"{problem.unknowns:,}",
    }
    for axis, widths in zip(grid.axes, grid.widths, strict=True):
        text = f"{widths.min():.3g}{case.unit('m')}"
        if widths.max() > 1.001 * widths.min():
            growth = np.expm1(np.abs(np.diff(np.log(widths))).max())
            text += f" to {widths.max():.3g}{case.unit('m')}, growing by up to {growth:.1%} a cell"
        rows[f"h along {domain.coordinates[axis]}"] = text
    return rows


def _physics_rows(problem: "Problem") -> dict[str, str]:
    from ghostfem.checks.charge import debye_length, neutralised_share

    case = problem.case
    debye = debye_length(problem)
    in_cells = debye / problem.grid.spacing.min()
    net = case.physics.faraday * problem.volumes @ problem.charge(problem.initial, 0.0)
    is_neutralised = neutralised_share(problem, problem.initial, 0.0) > 0
    return {
        "Debye length": f"{debye:.3g}{case.unit('m')} = {in_cells:.3g} h" if debye < math.inf else "none: no ions",
        "net charge": f"{net:.3g}{case.unit('C', integral=True)}" + (", neutralised" if is_neutralised else ""),
    }
