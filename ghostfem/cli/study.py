"""`ghostfem study`."""

from typing import Annotated, Any

import typer

from ghostfem.case.values import to_choice
from ghostfem.cli import console
from ghostfem.cli.options import Force, Out, Settings, default_folder, read_case
from ghostfem.errors import CaseError
from ghostfem.machine import cores_at_hand

# Each study's arguments for --quick.
_QUICK: dict[str, dict[str, Any]] = {
    "time-order": {"steps": (10, 20, 40)},
    "space-order": {"scales": (0.25, 0.5, 1)},
    "ap-limit": {},
    "paper": {"quick": True},
}
_LONG_TABLES = ("time-orders", "neutrality", "profiles")


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help="time-order, space-order, ap-limit or paper.")],
    case: Annotated[
        str | None, typer.Argument(metavar="[CASE]", help="For the first three; `ambipolar` by default.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A coarse pass.")] = False,
    out: Out = None,
    settings: Settings = None,
    solver: Annotated[str, typer.Option(metavar="NAME", help="ghostfem or fenicsx.")] = "ghostfem",
    jobs: Annotated[int, typer.Option(min=1, metavar="N", help="Processes to spread the runs over.")] = min(
        8, cores_at_hand()
    ),
    force: Force = False,
) -> None:
    """Measure orders and limits, or repeat the paper's experiments. Run it again to go on after an interruption."""
    name, solver = to_choice(name, tuple(_QUICK)), to_choice(solver, ("ghostfem", "fenicsx"))
    from ghostfem import studies
    from ghostfem.mpi import mpi_world
    from ghostfem.studies.crosscheck import find_mpiexec

    folder = out or default_folder(name, "-quick" * quick)
    options = {"out": folder, "jobs": jobs, "force": force, **(_QUICK[name] if quick else {})}
    if name != "paper":
        options |= {"case": read_case(case or "ambipolar", settings), "solver": solver}
        if solver == "fenicsx":
            find_mpiexec()
    elif case or settings or solver != "ghostfem":
        raise CaseError("the paper's study fixes its own cases and solver; drop CASE, --set and --solver")
    with console.progress_bar(name) as show:
        options["on_progress"] = lambda done, total: show(done / max(total, 1), f"{done} of {total}")
        found = getattr(studies, name.replace("-", "_"))(**options)
    world = mpi_world()
    if world is None or world.rank == 0:
        for key, table in (found if name == "paper" else {name: found}).items():
            if key not in _LONG_TABLES:
                print(table, end="\n\n")
        print(f"Tables and plots: {folder}")
