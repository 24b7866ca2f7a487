"""The command line. Only rank 0 speaks, unless another one fails alone."""

import argparse
import os
import re
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

from fenicsx_reference.backend import load_dolfinx
from fenicsx_reference.settings import DEGREES, SOLVERS, Settings
from ghostfem.case.files import load_case
from ghostfem.case.overrides import parse_settings
from ghostfem.cli.console import FAILED, INTERRUPTED, progress_bar, report, say, warn
from ghostfem.errors import CaseError, SolveError

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
_READ_AT_EXIT = ("-log_view", "-options_", "-memory_view", "-malloc_")
_PETSC_VALUE = re.compile(r"[^-]|-[0-9.]")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CaseError(f"{message}; see --help")


def _parser() -> _Parser:
    parser = _Parser(
        prog="mpiexec -n N python -m fenicsx_reference",
        description="Solve a ghostfem case with FEniCSx, and write the same result files.",
        epilog="Options with one dash, such as -ksp_monitor or -log_view, go to PETSc. Put them after CASE.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("case", metavar="CASE", help="a case file, or the name of a shipped case")
    add("--out", type=Path, metavar="DIR", help="the result folder (default: results/<case>-fenicsx)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key, as in physics.epsilon=1e-4")
    add("--no-plots", action="store_true", help="draw no pictures")
    add("--force", action="store_true", help="replace earlier results in the folder")
    add("--mesh", type=Path, metavar="FILE", help="a gmsh .geo or .msh file, in place of the case's shapes")
    add("--degree", type=int, choices=DEGREES, default=1, help="of the Lagrange elements (default: 1)")
    add("--solver", type=str.lower, choices=SOLVERS, default="mumps", help="for linear systems (default: mumps)")
    return parser


def _split(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our own arguments, and PETSc's."""
    ours: list[str] = []
    petsc: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_value = _PETSC_OPTION.fullmatch(previous) and _PETSC_VALUE.match(argument)
        (petsc if is_value or _PETSC_OPTION.fullmatch(argument) else ours).append(argument)
    return ours, petsc


def main(arguments: Sequence[str]) -> int:
    ours, petsc_options = _split(arguments)
    # MPI has not started yet, so the launcher's variables tell which process speaks.
    first = all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))
    if not first and {"-h", "--help"} & set(ours):
        return 0
    try:
        options = _parser().parse_args(ours)
        load_dolfinx(petsc_options)
    except (CaseError, SolveError) as error:
        return _end_in_order(error, speak=first)
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    try:
        return _run(comm, options, petsc_options)
    except (CaseError, SolveError) as error:
        return _end_in_order(error, speak=comm.rank == 0)
    except BaseException as error:
        status = report(error)
        if status is None:
            traceback.print_exc()
        if comm.size > 1:  # the other ranks may be waiting for this one
            sys.stderr.flush()
            comm.Abort(status or FAILED)
        return status or FAILED


def _end_in_order(error: CaseError | SolveError, *, speak: bool) -> int:
    """For an error that every rank has met. A launcher reports the highest status, so only one rank gives it."""
    return (report(error) or FAILED) if speak else 0


def _run(comm: Any, options: argparse.Namespace, petsc_options: Sequence[str]) -> int:
    from petsc4py import PETSc

    from fenicsx_reference.parallel import together
    from fenicsx_reference.runs import solve_into_folder

    with together(comm):
        case = load_case(options.case, parse_settings(options.set))
    folder = options.out or Path("results") / f"{Path(options.case).stem}-fenicsx"
    settings = Settings(options.degree, options.mesh, options.solver)
    with _watching(comm) as go_on:
        summary = solve_into_folder(comm, case, settings, folder, force=options.force, go_on=go_on)
    if comm.rank > 0:
        return 0
    warn(summary["warnings"])
    names = [name for name in petsc_options if _PETSC_OPTION.fullmatch(name) and not name.startswith(_READ_AT_EXIT)]
    warn(f"PETSc did not use the option {name}." for name in names if not PETSc.Options().used(name[1:]))
    if summary["status"] == "interrupted":
        say(f"stopped at t = {summary['t']:g}; the results so far are in {folder}", "interrupted", "yellow")
        return INTERRUPTED
    if not options.no_plots:
        from ghostfem.pictures import plot_results

        plot_results(folder)
    print(
        f"{summary['steps']} steps with {summary['unknowns']:,} unknowns on {comm.size} rank{'s' * (comm.size > 1)} "
        f"in {summary['seconds']['total']:.1f} s. Results are in {folder}"
    )
    return 0


@contextmanager
def _watching(comm: Any) -> Iterator[Any]:
    """Yields the function that shows progress after a step, and says whether to go on.

    Ctrl-C, or a batch system's SIGTERM, stops all ranks after the same step. A second signal ends them at once.
    """
    asked_to_stop = False

    def stop(number: int, _: object) -> None:
        nonlocal asked_to_stop
        asked_to_stop = True
        signal.signal(number, signal.SIG_DFL)

    def go_on(run: Any) -> bool:
        show(run.position.t / run.case.time.final, f"t = {run.position.t:.3g}, {run.position.steps} steps")
        return not comm.allreduce(asked_to_stop)

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with progress_bar("FEniCSx") if comm.rank == 0 else nullcontext(lambda done, note: None) as show:
            yield go_on
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
