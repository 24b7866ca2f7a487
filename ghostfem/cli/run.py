"""`ghostfem run` and `ghostfem plot`."""

import logging
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ghostfem.case.model import Case
from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Dpi, Force, Format, NoPlots, Out, Settings, default_folder, read_case
from ghostfem.errors import CaseError, SolveError
from ghostfem.machine import cores_at_hand, launched_size
from ghostfem.mpi import MpiRanks, mpi_world
from ghostfem.pictures.export import Export


@contextmanager
def watching(description: str) -> Iterator[Callable[[Any], None]]:
    """Yields an `on_step` that moves a progress bar. The set-up's warnings show at once, and the rest at the end."""
    shown: list[str] = []
    runs: list[Any] = []
    try:
        with console.progress_bar(description) as show:
            show(None, "setting up")

            def on_step(run: Any) -> None:
                position = run.position
                # A chosen grid may yet give way to a better one, and its warnings with it.
                if not runs and not run.case.domain.tolerance:
                    shown.extend(run.warnings)
                    console.warn(shown)
                runs[:] = [run]
                if run.case.time.steady:
                    show(None, "seeking the steady state")
                    return
                # Steps grow, so neither time nor steps alone tell how far the run is.
                ahead = (run.case.time.final - position.t) / position.next_dt
                if run.case.time.adaptive and position.t:
                    ahead = min(ahead, position.t / position.next_dt * math.log(run.case.time.final / position.t))
                show(position.steps / max(position.steps + ahead, 1), f"t = {position.t:.3g}, step {position.steps}")

            yield on_step
    finally:
        console.warn(message for run in runs for message in run.warnings if message not in shown)


def run(
    case: CaseName,
    out: Out = None,
    settings: Settings = None,
    no_plots: NoPlots = False,
    format: Format = "png",
    dpi: Dpi = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")] = False,
    force: Force = False,
    checkpoint_seconds: Annotated[
        float, typer.Option(min=0, metavar="S", help="The longest wall-clock time between checkpoints.")
    ] = 60.0,
    jobs: Annotated[int, typer.Option(min=1, metavar="N", help="Processes to spread a sweep over.")] = 1,
) -> None:
    """Solve a case, and write its results and pictures."""
    if resume and force:
        raise CaseError("give --resume to go on, or --force to start again, not both")
    export = Export.of(format, dpi)
    stated, folder = read_case(case, settings), out or default_folder(case)
    if stated.sweep:
        return _sweep(
            stated,
            folder,
            None if no_plots else export,
            force=force,
            resume=resume,
            checkpoint_seconds=checkpoint_seconds,
            jobs=jobs,
        )
    from ghostfem.cli.report import print_results
    from ghostfem.runs.solve import run_to_folder

    ranks = _ranks_for(stated)
    solve: Callable[..., dict[str, Any]] = run_to_folder
    if ranks:
        from ghostfem.runs.on_ranks import run_on_ranks

        solve = partial(run_on_ranks, ranks=ranks)
    solve = partial(solve, stated, folder, force=force, resume=resume, checkpoint_seconds=checkpoint_seconds)
    if ranks and ranks.rank:
        return _in_silence(solve)
    with watching("solving") as on_step:
        try:
            summary = solve(on_step=on_step)
        except SolveError as error:
            kept = f" What was computed is in {folder}, and `ghostfem plot` draws it." if folder.exists() else ""
            raise SolveError(f"{error}{kept}") from None
    print_results(folder, summary)
    print(f"Results: {folder}", flush=True)
    if not no_plots:
        _draw(folder, export)
    return None


def _ranks_for(case: Case) -> MpiRanks | None:
    """Those that share the case. `mpiexec -n 1` takes the same way as more ranks do, if it can."""
    if launched_size() == 0:
        return None
    from ghostfem.runs.on_ranks import why_not_on_ranks

    world = mpi_world(even_of_one="SLURM_STEP_NUM_TASKS" not in os.environ and not why_not_on_ranks(case))
    return world and MpiRanks(world)


def _in_silence(solve: Callable[[], Any]) -> None:
    """On all ranks but the first, which gets any error too, and reports it."""
    logging.getLogger("ghostfem").setLevel(logging.ERROR)
    try:
        solve()
    except KeyboardInterrupt:
        raise SystemExit(console.INTERRUPTED) from None
    except (CaseError, SolveError, MemoryError) as error:
        raise SystemExit(console.BAD_INPUT if isinstance(error, CaseError) else console.FAILED) from None


def _sweep(case: Case, folder: Path, export: Export | None, **options: Any) -> None:
    """Under MPI only rank 0 speaks. A point that fails is reported last, after the others' results and pictures."""
    from ghostfem.cli.sweep_report import print_sweep
    from ghostfem.runs.solve import run_to_folder

    speaks = getattr(mpi_world(), "rank", 0) == 0
    with console.counter("points", is_shown=speaks) as on_point:
        summary = run_to_folder(case, folder, on_point=on_point, **options)
    if not speaks:
        return
    console.warn(summary["warnings"])
    if "completed" in summary["point_status"]:
        print_sweep(folder)
        print(f"Results: {folder}", flush=True)
        if export:
            _draw(folder, export)
    if summary["status"] == "failed":
        raise SolveError(summary["error"])


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder of either solver.")],
    format: Format = "png",
    dpi: Dpi = None,
) -> None:
    """Draw the pictures and the animation of a run."""
    _draw(folder, Export.of(format, dpi))


def _draw(folder: Path, export: Export) -> None:
    from ghostfem.pictures.files import draw_into

    if sys.stderr.isatty():
        console.say("drawing ...")
    paths = draw_into(folder, export, processes=min(4, cores_at_hand()))
    print("Pictures: " + " ".join(map(str, paths)))
