"""`ghostfem crosscheck`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Force, NoPlots, Out, Settings, default_folder, read_case
from ghostfem.cli.run import watching
from ghostfem.errors import SolveError

if TYPE_CHECKING:
    from ghostfem.studies.comparison import Difference
    from ghostfem.studies.crosscheck import Crosscheck, Pair

# The solvers' own errors explain a difference if together they come to this share of it.
_EXPLAINS = 1 / 3


def crosscheck(
    case: CaseName,
    ranks: Annotated[int, typer.Option(min=1, max=4096, metavar="N", help="MPI ranks for the reference.")] = 2,
    out: Out = None,
    settings: Settings = None,
    tolerance: Annotated[float, typer.Option(min=0, help="The largest relative difference that passes.")] = 0.02,
    resolution: Annotated[
        float, typer.Option(min=0.1, max=100, metavar="R", help="Make the reference's cells R times smaller.")
    ] = 1.0,
    all_points: Annotated[
        bool, typer.Option("--all-points", help="Check every point of a sweep in 2D or 3D, and not five.")
    ] = False,
    no_plots: NoPlots = False,
    force: Force = False,
) -> None:
    """Solve a case with ghost-FEM and with the FEniCSx reference, and compare them."""
    stated, folder = read_case(case, settings), out or default_folder(case, "-crosscheck")
    from ghostfem.studies.crosscheck import crosscheck, own_errors

    with watching("ghost-FEM, then FEniCSx") as on_step:
        outcome = crosscheck(
            stated,
            folder,
            ranks=ranks,
            force=force,
            plots=not no_plots,
            all_points=all_points,
            resolution=resolution,
            on_step=on_step,
        )
    if stated.sweep:
        console.warn(outcome.ghost.warnings)
        print(f"{len(outcome.pairs)} of the sweep's {outcome.ghost.summary['points']} points were compared.")
    console.warn(f"FEniCSx: {message}" for message in outcome.reference.warnings)
    _print_largest(outcome)
    print(f"Results: {folder}", flush=True)
    pair, worst = outcome.worst
    place = " at " + _place(outcome, pair, worst) if _place(outcome, pair, worst) else ""
    verdict = f"by {worst.l2:.2e} in L2 ({worst.field}{place}; the tolerance is {tolerance:g})"
    if not worst.l2 <= tolerance:
        with console.progress_bar("repeating both runs on coarser grids"):
            errors = own_errors(outcome, ranks=ranks, resolution=resolution)
        raise SolveError(f"The solvers differ {verdict}. {_blame(pair, worst.l2, *errors)}")
    print(f"The solvers agree: they differ at most {verdict}.")


def _place(outcome: "Crosscheck", pair: "Pair", difference: "Difference") -> str:
    sweep, value = outcome.ghost.case.sweep, pair.value
    parts = [f"{sweep.key} = {value:{'g' if isinstance(value, float) else ''}}"] if sweep else []
    return ", ".join(parts + [f"t = {difference.t:g}"] * (not pair.case.time.steady))


def _print_largest(outcome: "Crosscheck") -> None:
    """One row for each result, where it differs most. differences.csv has them all."""
    largest: dict[str, tuple[Pair, Difference]] = {}
    for pair in outcome.pairs:
        for difference in pair.differences:
            name = "impedance" if difference.field.startswith("impedance at ") else difference.field
            if name not in largest or not difference.l2 <= largest[name][1].l2:
                largest[name] = pair, difference
    rows = [
        [one.field, f"{one.l2:.2e}", f"{one.maximum:.2e}", _place(outcome, pair, one)] for pair, one in largest.values()
    ]
    console.print_table(["result", "relative L2", "relative max", "largest at" * any(row[-1] for row in rows)], rows)


def _blame(pair: "Pair", difference: float, ghost: float, reference: float) -> str:
    if math.isnan(ghost + reference):
        which = "ghost-FEM" if math.isnan(ghost) else "The reference"
        return f"{which} has no answer on a grid twice as coarse, so it is likely the less converged; refine it."
    errors = f"ghost-FEM's error there is about {ghost:.1e}, and the reference's {reference:.1e}"
    found = f"By runs on grids twice as coarse, {errors}."
    if ghost + reference < _EXPLAINS * difference:
        cause = "a feature that one of the grids misses altogether"
        if pair.ghost.case.thin_walls:
            cause = 'ghost-FEM\'s thin double layers, which the reference resolves; try double_layer = "resolved"'
        return f"{found} Neither explains the difference. The likely cause is {cause}."
    if ghost >= reference:
        remedy = "lower domain.tolerance" if pair.case.domain.is_chosen else "add cells"
        steps = "" if pair.case.time.steady else ", and shorten the steps"
        return f"{found} So ghost-FEM is the less converged: {remedy}{steps}."
    remedy = "raise --resolution" if pair.reference.summary["scheme"] == "positive" else "add cells"
    return f"{found} So the reference is the less converged: {remedy}."
