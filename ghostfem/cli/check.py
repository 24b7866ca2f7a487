"""`ghostfem check`."""

import math

from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Settings, read_case


def check(case: CaseName, settings: Settings = None) -> None:
    """Validate a case without solving it, and show its size and its scales."""
    stated = read_case(case, settings)
    from ghostfem.pnp.memory import expected_bytes
    from ghostfem.pnp.problem import Problem
    from ghostfem.pnp.review import debye_length, neutralised_share, review

    problem = Problem(stated)
    console.warn(review(problem))
    cut, metres = problem.cut, " m" * stated.physics.dimensional
    widths = [*cut.grid.widths, *cut.grid.heights]
    finest, coarsest, debye = min(widths), max(widths), debye_length(problem)
    net = stated.physics.faraday * (problem.volumes * problem.charge(problem.initial, 0.0)).sum()
    share = neutralised_share(problem, problem.initial, 0.0)
    scheme = f"{stated.tableau}; {stated.formulation}" if stated.tableau else stated.scheme_name
    rows = {
        "cells": f"{stated.domain.cells[0]} x {stated.domain.cells[1]}, of which {len(cut.polygons):,} are cut",
        "nodes": f"{cut.liquid.sum():,} liquid, {cut.ghost.sum():,} ghost ({cut.snapped.sum()} snapped)",
        "pockets of liquid": str(problem.pockets.count),
        "unknowns": f"{problem.unknowns:,}",
        "h": f"{finest:.3g}" + f" to {coarsest:.3g}" * bool(coarsest > 1.001 * finest) + metres,
        "Debye length": f"{debye:.3g}{metres} = {debye / finest:.3g} h" if debye < math.inf else "none: no ions",
        "net charge": f"{net:.3g}" + " C/m" * stated.physics.dimensional + ", neutralised" * (share > 0),
        "scheme": scheme,
        "expected memory": f"{expected_bytes(stated) / 1e9:.2g} GB",
    }
    console.print_table(["", ""], list(rows.items()), f"{case} is valid")
