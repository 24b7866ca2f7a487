"""What a run's summary says of its error: the estimate, its parts, and a warning if it misses the tolerance."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ghostfem.case.domain import DEFAULT_TOLERANCE
from ghostfem.checks.layers import layer_warnings
from ghostfem.checks.thin_layers import thin_layer_warnings
from ghostfem.choosing.estimate import Error, errors_of
from ghostfem.results.solution import Solution
from ghostfem.simulation import Simulation

# JSON has no infinity, and an error beyond this says no more than this does.
_HOPELESS = 1.0
_SOUND = 0.1  # a larger error need not fall at any order


@dataclass(frozen=True, eq=False)
class Verdict:
    """The errors of a finished run.

    Attributes:
        errors: Those of the grid and the steps together.
        of_layers: That of an electrode's layer which its cells do not resolve. A coarser grid cannot show it.
        of_model: That of taking double layers to be thin.
    """

    tolerance: float
    errors: list[Error]
    of_layers: float
    of_model: float
    layer_warnings: list[str]

    @staticmethod
    def of(simulation: Simulation, solution: Solution) -> "Verdict":
        problem, sharpness = simulation.scheme.problem, simulation.scheme.tally.sharpness
        tolerance = problem.case.domain.tolerance or DEFAULT_TOLERANCE
        at_electrodes = [share for name, (share, _) in sharpness.layer_errors.items() if problem.walls[name].potential]
        return Verdict(
            tolerance,
            errors_of(simulation, solution),
            of_layers=max(at_electrodes, default=0.0),
            of_model=max((error for error, *_ in sharpness.thin_layers.values()), default=0.0),
            layer_warnings=layer_warnings(problem, sharpness.layer_errors)
            + thin_layer_warnings(problem, sharpness.thin_layers, tolerance),
        )

    @property
    def of_grid(self) -> float:
        """With the steps'."""
        return max([self.of_layers, *(error.share for error in self.errors)])

    @property
    def allowed(self) -> float:
        """What the thin layers leave of the tolerance. If they spoil it, the grid gets it whole."""
        return (
            self.tolerance
            if self.of_model > self.tolerance
            else max(self.tolerance - self.of_model, self.tolerance / 10)
        )

    def no_better_than(self, earlier: "Verdict", factor: float) -> "Verdict":
        """With each error at least a coarser run's times a factor. Cut cells can make three grids agree by luck."""
        least = {error.kind: factor * error.share for error in earlier.errors if error.share < _SOUND}
        return replace(self, errors=[replace(one, share=max(one.share, least.get(one.kind, 0))) for one in self.errors])

    def enter(self, simulation: Simulation, remedy: str) -> None:
        """Put the estimate and the warnings into the run's summary."""
        findings: dict[str, Any] = {"error_estimate": min(self.of_grid + self.of_model, _HOPELESS)}
        findings["errors"] = {
            error.kind: min(max(error.share, self.of_layers) + self.of_model, _HOPELESS) * error.scale
            for error in self.errors
        }
        simulation.run.findings |= findings
        simulation.run.doubts = list(self.layer_warnings)
        if self.of_grid > self.tolerance:
            worst = max(self.errors, key=lambda error: error.share).kind if self.errors else "the charge"
            size = f"about {100 * self.of_grid:.2g}%" if self.of_grid < _HOPELESS else "100% or more"
            if math.isinf(self.of_grid):
                size = "unknown, since a coarser grid gave no answer"
            simulation.run.doubts.append(
                f"The tolerance of {100 * self.tolerance:.2g}% is not met: the error is {size}, and is largest for "
                f"{worst}. {remedy}"
            )
