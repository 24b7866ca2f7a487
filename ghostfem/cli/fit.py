"""`ghostfem fit`."""

import json
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ghostfem.cli import console
from ghostfem.cli.options import CaseName, Dpi, Force, Format, NoPlots, Out, Settings, default_folder, read_case
from ghostfem.errors import CaseError
from ghostfem.pictures.export import Export, resolution

if TYPE_CHECKING:
    from ghostfem.fitting.result import FitResult

_BETWEEN_LINES = 2.0  # seconds
_NOTABLE_CORRELATION = 0.9


def fit(
    case: CaseName,
    out: Out = None,
    settings: Settings = None,
    no_plots: NoPlots = False,
    format: Format = "png",
    dpi: Dpi = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the best point in the folder.")] = False,
    force: Force = False,
    checkpoint_seconds: Annotated[float, typer.Option(min=0, hidden=True)] = 0.0,
    jobs: Annotated[int, typer.Option(min=1, hidden=True)] = 1,
) -> None:
    """Fit the keys in the case's [fit] section to its measured files."""
    if resume and force:
        raise CaseError("give --resume to go on, or --force to start again, not both")
    if jobs > 1:
        console.say("a fit runs in one process, so --jobs has no effect", "note")
    export = Export.of(format, dpi)
    picture = f"fit.{export.format}"
    stated = read_case(case, settings)
    from ghostfem.fitting.fit import Fitter
    from ghostfem.fitting.result import FIT, FIT_FILES, write_fit
    from ghostfem.results.folder import Folder
    from ghostfem.runs.stopping import GO_ON, DiskError, stop_requests

    fitter, folder = Fitter(stated), Folder(out or default_folder(case, "-fit"))
    goes_on = resume and FIT in folder.owned
    folder.check_free([*FIT_FILES, picture], force=force or goes_on)
    start = _best_so_far(folder.path / FIT) if goes_on else {}
    last_line, steps = time.monotonic(), 0
    with ExitStack() as lock, stop_requests() as stop, console.progress_bar("fitting") as show:

        def keep(result: "FitResult") -> None:
            """Nothing on disk changes until the case has had an answer."""
            nonlocal last_line, steps
            if not steps:
                lock.enter_context(folder.locked())
                folder.clear(keep=FIT_FILES * goes_on)
            try:
                write_fit(folder, result)
            except OSError as error:
                raise DiskError.of(error, folder.path) from error
            steps += 1
            note = f"step {steps}, rms {100 * result.relative_rms:.3g}%"
            show(None, note)
            if not sys.stderr.isatty() and time.monotonic() - last_line > _BETWEEN_LINES:
                console.say(note)
                last_line = time.monotonic()
            if stop.is_set() and result.status != "completed":
                raise KeyboardInterrupt(f"stopped, with the best point so far in {folder.path}; {GO_ON}")

        result = fitter.fitted(start, keep)
        keep(result)
    console.warn(result.warnings)
    _print(result)
    print(f"Results: {folder.path}", flush=True)
    if not no_plots:
        with resolution(export.dpi):
            print(f"Pictures: {folder.write(picture, export.content(result.plot()))}")


def _best_so_far(path: Path) -> dict[str, float]:
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        return {key: float(entry["value"]) for key, entry in json.loads(path.read_bytes())["parameters"].items()}
    raise CaseError(f"cannot resume: {path} is missing or damaged; start again with --force")


def _print(result: "FitResult") -> None:
    from ghostfem.results.readable import key_unit

    keys, count = list(result.parameters), len(result.curves)
    print(f"Fitted to {count} file{'s' * (count > 1)}, with an rms misfit of {100 * result.relative_rms:.3g}%:")
    for key, entry in result.parameters.items():
        error = "(not determined)" if key in result.undetermined else f"+/- {entry['error']:.2g}"
        print(f"  {key:{max(map(len, keys))}}  {entry['value']:.5g} {error} {key_unit(result.case, key)}".rstrip())
    assert result.correlations is not None
    for row, key in enumerate(keys):
        for other, value in zip(keys[:row], result.correlations[row], strict=False):
            if abs(value) > _NOTABLE_CORRELATION:
                print(f"The errors of {other} and {key} have a correlation of {value:.3f}.")
