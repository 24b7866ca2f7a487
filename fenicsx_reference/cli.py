"""The command line. Only rank 0 speaks, unless another one fails alone."""

import argparse
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

from fenicsx_reference.backend import load_dolfinx
from fenicsx_reference.settings import DEGREES, SOLVERS, Settings, check_supported
from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.case.overrides import parse_settings
from ghostfem.cli.console import FAILED, INTERRUPTED, progress_bar, report, say, warn
from ghostfem.errors import CaseError, SolveError

_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
_READ_AT_EXIT = ("-log_view", "-options_", "-memory_view", "-malloc_")
# Where launchers put a process's rank. Slurm's comes last, since an mpiexec within a job inherits it.
_RANK_VARIABLES = (
    "PMI_RANK",
    "PMIX_RANK",
    "OMPI_COMM_WORLD_RANK",
    "MV2_COMM_WORLD_RANK",
    "PALS_RANKID",
    "SLURM_PROCID",
)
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
    add("--resolution", type=float, default=1.0, metavar="R", help="make the implicit scheme's cells R times smaller")
    add("--no-adapt", action="store_true", help="keep the implicit scheme's mesh even, and as fine as the case's cells")
    add("--check", action="store_true", help="only say whether the reference takes the case")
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
    first = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"
    if not first and {"-h", "--help"} & set(ours):
        return 0
    try:
        options = _parser().parse_args(ours)
        if options.check:
            _stated(options)
            return 0
        load_dolfinx(petsc_options)
    except (CaseError, SolveError) as error:
        return _end_in_order(error, speak=first)
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    try:
        if comm.size == 1 and not first:
            raise CaseError(
                "this process was launched as one of several, but its MPI sees it alone, so each would solve the whole "
                "case. Use the mpiexec of this environment, or tell srun its process manager, as in --mpi=pmi2"
            )
        return _run(comm, options, petsc_options)
    except (CaseError, SolveError, _Stopped) as error:
        return _end_in_order(error, speak=comm.rank == 0)
    except BaseException as error:
        status = report(error)
        if status is None:
            traceback.print_exc()
        if comm.size > 1:  # the other ranks may be waiting for this one
            sys.stderr.flush()
            comm.Abort(status or FAILED)
        return status or FAILED


class _Stopped(KeyboardInterrupt):
    """A signal has stopped the choice of the mesh, and every rank knows."""


def _end_in_order(error: BaseException, *, speak: bool) -> int:
    """For an error that every rank has met. A launcher reports the highest status, so only one rank gives it."""
    return (report(error) or FAILED) if speak else 0


def _stated(options: argparse.Namespace) -> tuple[Case, Settings]:
    case = load_case(options.case, parse_settings(options.set))
    settings = Settings(options.degree, options.mesh, options.solver, not options.no_adapt, options.resolution)
    check_supported(case, settings)
    return case, settings


def _run(comm: Any, options: argparse.Namespace, petsc_options: Sequence[str]) -> int:
    from petsc4py import PETSc

    from fenicsx_reference.parallel import together
    from fenicsx_reference.runs import solve_into_folder
    from fenicsx_reference.sweeps import sweep_into_folder

    with together(comm):
        case, settings = _stated(options)
    folder = options.out or Path("results") / f"{Path(options.case).stem}-fenicsx"
    solve = sweep_into_folder if case.sweep else solve_into_folder
    with _watching(comm) as watcher:
        summary = solve(comm, case, settings, folder, force=options.force, watcher=watcher)
    if comm.rank > 0:
        return 0
    warn(summary["warnings"])
    names = [name for name in petsc_options if _PETSC_OPTION.fullmatch(name) and not name.startswith(_READ_AT_EXIT)]
    warn(f"PETSc did not use the option {name}." for name in names if not PETSc.Options().used(name[1:]))
    if summary["status"] == "interrupted":
        when = "before the end" if case.sweep or case.time.steady else f"at t = {summary['t']:g}"
        say(f"stopped {when}; the results so far are in {folder}", "interrupted", "yellow")
        return INTERRUPTED
    if not options.no_plots and "completed" in summary.get("point_status", ["completed"]):
        from ghostfem.pictures import plot_results

        plot_results(folder)
    if summary["status"] == "failed":
        return _end_in_order(SolveError(summary["error"]), speak=True)
    done = "The steady state" if case.time.steady else f"{summary['steps']} steps"
    done = f"{summary['points']} points" if case.sweep else done
    print(
        f"{done} with {summary['unknowns']:,} unknowns on {comm.size} "
        f"rank{'s' * (comm.size > 1)} in {summary['seconds']['total']:.1f} s. Results are in {folder}"
    )
    return 0


class _Progress:
    """Shows how a run goes. Ctrl-C, or a batch system's SIGTERM, stops all ranks at the same point."""

    def __init__(self, comm: Any, show: Callable[[float | None, str], None]) -> None:
        self._comm, self._show = comm, show
        self._is_asked_to_stop = False

    def stop(self, number: int, _: object) -> None:
        """A second signal ends the process at once."""
        self._is_asked_to_stop = True
        signal.signal(number, signal.SIG_DFL)

    def wait(self) -> None:
        self._show(None, "choosing the mesh")
        if self._is_asked_to_stop:
            raise _Stopped("stopped while the mesh was being chosen")

    def go_on(self, run: Any) -> bool:
        if run.case.time.steady:
            self._show(None, "seeking the steady state")
        else:
            self._show(run.position.t / run.case.time.final, f"t = {run.position.t:.3g}, {run.position.steps} steps")
        return not self._comm.allreduce(self._is_asked_to_stop)


@contextmanager
def _watching(comm: Any) -> Iterator[_Progress]:
    with progress_bar("FEniCSx") if comm.rank == 0 else nullcontext(lambda done, note: None) as show:
        progress = _Progress(comm, show)
        earlier = {number: signal.signal(number, progress.stop) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield progress
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
