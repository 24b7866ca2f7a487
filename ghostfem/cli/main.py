"""The `ghostfem` command. Each command imports what it needs, so that the others start quickly."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from ghostfem.cli import console
from ghostfem.cli.check import check
from ghostfem.cli.crosscheck import crosscheck
from ghostfem.cli.fit import fit
from ghostfem.cli.run import plot, run
from ghostfem.cli.study import study
from ghostfem.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ghostfem {__version__}")
        raise typer.Exit


@app.callback()
def _ghostfem(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Ion transport (Poisson-Nernst-Planck) in shapes that need no mesh, at any Debye length down to zero.

    Exit status: 0 done, 1 the computation failed, 2 bad input, 130 interrupted.
    """


def cases(name: Annotated[str | None, typer.Argument(help="The case to print.")] = None) -> None:
    """List the shipped cases, or print one to start from."""
    from ghostfem.case.files import shipped_cases, shipped_text
    from ghostfem.case.text import in_ascii

    if name is None:
        console.print_table(["", ""], list(shipped_cases().items()))
    else:
        print(in_ascii(shipped_text(name)), end="")


def schema() -> None:
    """Print the JSON Schema of the case file, with which an editor completes and checks its keys."""
    from ghostfem.case.files import SCHEMA

    print(SCHEMA.read_text("ascii"), end="")


for _command in (run, fit, check, cases, schema, plot, crosscheck, study):
    app.command()(console.reporting_errors(_command))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash an ASCII terminal
    gc.set_threshold(50_000)  # importing scipy and matplotlib makes many objects, and no garbage
    atexit.register(gc.freeze)  # nor need they be sorted out at the end
    app(prog_name="ghostfem")
