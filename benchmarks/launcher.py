"""`python launcher.py PROGRAM ARGUMENTS` runs a solver's command line with its first step left off the clock.

That step loads ghostfem's compiled kernels, and holds the reference's symbolic analysis and first factors.
"""

import runpy
import sys
from unittest.mock import patch

from ghostfem.stepping.driver import Run


def untimed_first_step() -> None:
    advance = Run._advance

    def restart_clock(run: Run[object]) -> object:
        if run.position.steps == 1:
            run.position.stepping_seconds, run.position.rejected_steps = 0.0, 0
        return advance(run)

    patch.object(Run, "_advance", restart_clock).start()


def refactor_every_stage() -> None:
    from fenicsx_reference.backend import load_dolfinx

    load_dolfinx()
    patch("fenicsx_reference.semi_implicit.stage.StageSystem._still_serves", lambda *arguments: False).start()


if __name__ == "__main__":
    program = sys.argv.pop(1)
    untimed_first_step()
    if program == "refactoring":
        refactor_every_stage()
    runpy.run_module("ghostfem" if program == "ghostfem" else "fenicsx_reference", run_name="__main__")
