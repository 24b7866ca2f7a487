"""Solves a case in memory."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError, SolveError
from ghostfem.pnp.positive import Positive
from ghostfem.pnp.problem import Problem
from ghostfem.pnp.review import review
from ghostfem.pnp.scheme import Scheme, Tally
from ghostfem.pnp.semi_implicit import SemiImplicit
from ghostfem.pnp.split import Split
from ghostfem.pnp.state import State
from ghostfem.results.solution import Solution
from ghostfem.results.writer import probe_columns, probe_rows
from ghostfem.stepping.driver import Position, Run

Frame = tuple[float, dict[str, Floats], list[list[float]]]


@cache
def _thread_pools() -> Any:
    from scipy.linalg import blas  # noqa: F401  (its library must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread, since its idle threads spin against ours. No overflow warnings: the monitor reports those."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def build_scheme(case: Case, tally: Tally | None = None) -> Scheme:
    problem = Problem(case)
    arguments = (review(problem), tally or Tally())
    if case.tableau:
        return SemiImplicit(problem, case.tableau, *arguments)
    return Split(problem, *arguments) if case.scheme_name == "split" else Positive(problem, *arguments)


class Simulation:
    """A run of ghost-FEM, and the fields that it has reached."""

    def __init__(self, case: Case, resumed: tuple[State, Position] | None = None, tally: Tally | None = None) -> None:
        started = time.perf_counter()
        self.scheme = build_scheme(case, tally)
        self.mesh = self.scheme.output.mesh
        self._at_probes = self.mesh.interpolation(np.reshape(case.output.probes, (-1, 2)))[0]
        self.run = Run(case, self.scheme, started, resumed)

    def frame(self) -> Frame:
        """The present time, fields and rows of probes."""
        t = self.run.position.t
        fields = self.scheme.output.fields(self.scheme.consistent_fields(self.run.state, t), t)
        return (
            t,
            fields,
            probe_rows(self.run.case, t, {name: self._at_probes @ field for name, field in fields.items()}),
        )


def solve(case: Case, *, on_step: Callable[[dict[str, float]], None] | None = None) -> Solution:
    """Solve a case, touching no file. `on_step` is called with each row of the history.

    Raises CaseError for bad input, and SolveError if the run fails; that error's `solution` holds the run so far.
    Read the solution's `warnings`: they say where it is not to be trusted.
    """
    if not isinstance(case, Case):
        raise CaseError(f"solve takes a Case, not {type(case).__name__}; read a file or a shipped case with load_case")
    rows: list[dict[str, float]] = []
    frames: list[Frame] = []

    def solution(status: str, error: SolveError | None = None) -> Solution:
        times, fields, probes = zip(*frames, strict=True)
        columns = probe_columns(case)
        table = np.reshape([row for rows in probes for row in rows], (-1, len(columns)))
        history = {column: np.array([row[column] for row in rows]) for column in rows[0]}
        summary = simulation.run.summary(status, error)
        probe_table = dict(zip(columns, table.T, strict=True))
        return Solution(case, np.array(times), history, probe_table, summary, simulation.mesh, fields)

    with numerics():
        simulation = Simulation(case)
        try:
            for step in simulation.run:
                rows.append(step.row)
                if step.saved:
                    frames.append(simulation.frame())
                if on_step:
                    on_step(step.row)
        except SolveError as error:
            if frames[-1][0] < simulation.run.position.t:
                frames.append(simulation.frame())
            error.solution = solution("failed", error)
            raise
    return solution("completed")
