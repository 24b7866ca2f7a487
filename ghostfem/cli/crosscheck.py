"""`ghostfem crosscheck`."""

from typing import Annotated

import typer

from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Force, NoPlots, Out, Settings, default_folder, read_case
from ghostfem.cli.run import watching
from ghostfem.errors import SolveError


def crosscheck(
    case: CaseName,
    ranks: Annotated[int, typer.Option(min=1, max=4096, metavar="N", help="MPI ranks for the reference.")] = 2,
    out: Out = None,
    settings: Settings = None,
    tolerance: Annotated[float, typer.Option(min=0, help="The largest relative L2 difference that passes.")] = 0.02,
    no_plots: NoPlots = False,
    force: Force = False,
) -> None:
    """Solve a case with ghost-FEM and with the FEniCSx reference, and compare them."""
    stated, folder = read_case(case, settings), out or default_folder(case, "-crosscheck")
    from ghostfem.studies.crosscheck import crosscheck

    with watching("ghost-FEM, then FEniCSx") as on_step:
        outcome = crosscheck(stated, folder, ranks=ranks, force=force, plots=not no_plots, on_step=on_step)
    console.warn(f"FEniCSx: {message}" for message in outcome.reference.warnings)
    rows = [[f"{d.t:.6g}", d.field, f"{d.l2:.2e}", f"{d.maximum:.2e}"] for d in outcome.differences]
    console.print_table(["t", "field", "relative L2", "relative max"], rows)
    print(f"Results: {folder}")
    worst = max(outcome.differences, key=lambda difference: difference.l2)
    verdict = f"by {worst.l2:.2e} in L2 ({worst.field} at t = {worst.t:g}; the tolerance is {tolerance:g})"
    if not worst.l2 <= tolerance:
        raise SolveError(f"The solvers differ {verdict}. Refine the grid and the steps to see whether they converge.")
    print(f"The solvers agree: they differ at most {verdict}.")
