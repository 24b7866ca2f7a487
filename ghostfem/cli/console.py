"""How commands talk: results to standard output; progress, warnings and errors to standard error.

rich is imported only when there is something for it to show, so that a small run ends sooner.
"""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

from ghostfem.errors import CaseError, SolveError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_BETWEEN_LINES = 5.0  # seconds


def say(message: str, label: str = "", style: str = "") -> None:
    """One line on standard error. Names from a case are never read as markup."""
    from rich.console import Console
    from rich.text import Text

    Console(stderr=True, soft_wrap=True).print(Text.assemble((f"{label}: " if label else "", style), message))


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say(message, "warning", "yellow")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], title: str = "") -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=None, pad_edge=False, show_header=any(header))
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(markup=False, width=None if sys.stdout.isatty() else 200)
    if title:
        console.print(title, style="bold", highlight=False)
    console.print(table)


def report(error: BaseException) -> int | None:
    """Print an expected error as one message and return its exit status; None for any other error."""
    if isinstance(error, KeyboardInterrupt):
        say(str(error) or "stopped before the end", "interrupted", "yellow")
        return INTERRUPTED
    if isinstance(error, MemoryError):
        say("out of memory; use fewer cells", "error", "bold red")
        return FAILED
    if isinstance(error, CaseError | SolveError | OSError):
        say(str(error), "error", "bold red")
        return BAD_INPUT if isinstance(error, CaseError) else FAILED
    return None


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float | None, str], None]]:
    """Yields a function of the fraction done (None if unknown) and a note. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, text: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    note = TextColumn("{task.fields[note]}", markup=False)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), note, TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None, note="")
        yield lambda done, text: bar.update(task, total=None if done is None else 1, completed=done, note=text)


@contextmanager
def counter(things: str, *, is_shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of how many are done, and of how many there are. A log gets a line now and then."""
    if not is_shown:
        yield lambda done, total: None
        return
    last_line = time.monotonic()
    with progress_bar("solving") as show:

        def count(done: int, total: int) -> None:
            nonlocal last_line
            show(done / total, f"{done} of {total} {things}")
            if not sys.stderr.isatty() and time.monotonic() - last_line > _BETWEEN_LINES:
                say(f"{done} of {total} {things} are done")
                last_line = time.monotonic()

        yield count


def reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """The command, ending with one message and its exit status in place of an expected error's traceback."""

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (Exception, KeyboardInterrupt) as error:
            if (status := report(error)) is None:
                raise
            raise SystemExit(status) from None

    return guarded
