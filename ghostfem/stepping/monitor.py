"""Watches each step for lost mass, undershoot and divergence, and words what it finds."""

import math
from dataclasses import dataclass

import numpy as np

from ghostfem.case.model import Case
from ghostfem.stepping.stepper import Measurement

BAD_UNDERSHOOT = -0.01
_BAD_DRIFT = 1e-4
_TRACES = 1e-3  # of the scarcest species that is there at first
# A step's estimate is that of a first-order scheme, and about three times the error that it leaves.
_OVERESTIMATE = 3.0
_BAD_STEP_ERROR = 0.04
# The integral of |c| over the mass. At 3 the negative part outweighs all the mass, which no result may show;
# on the way there, a step that skips the initial layer can recover from more.
_DIVERGED_AT_END, _DIVERGED_ON_THE_WAY = 3.0, 30.0


@dataclass
class Monitor:
    """Plain numbers only, so that a checkpoint can hold it."""

    initial_mass: list[float]
    mass_drift: float = 0.0
    min_concentration: float = 1.0
    worst_species: int = 0
    worst_time: float = 0.0
    max_peclet: float = 0.0
    fixed_step_error: float = 0.0
    fixed_step_time: float = 0.0

    def divergence(self, now: Measurement, case: Case, t: float) -> str | None:
        """What shows that the run has diverged, if anything does."""
        lowest = now.lowest.tolist()
        if not math.isfinite(sum(lowest) + sum(now.absolute_mass.tolist()) + sum(now.highest.tolist()) + now.peclet):
            return "the fields are no longer finite"
        if min(lowest, default=0) >= 0:
            return None
        budget = np.abs(self.initial_mass) + now.turnover
        limit = _DIVERGED_AT_END if t >= case.time.final else _DIVERGED_ON_THE_WAY
        for name, least, size, allowed in zip(case.species, lowest, now.absolute_mass, budget, strict=False):
            if least < 0 and size > limit * allowed + 1e-9 * budget.max():
                return f"the negative part of '{name}' outweighs its whole mass"
        return None

    def record(self, now: Measurement, t: float) -> float:
        """Take in a step, and return its lowest min/max ratio of any species."""
        initial = np.array(self.initial_mass)
        scales, imbalances = np.maximum(np.abs(initial), now.turnover), now.mass - initial - now.supplied
        # The first traces of a product are known only to the round-off of what they are made of.
        sizes = np.where(
            initial == 0,
            np.maximum(scales, _TRACES * min(filter(None, map(abs, self.initial_mass)), default=0)),
            scales,
        )
        # What a fast reaction makes is known only to its round-off, but what it conserves is known in full.
        if now.conserved_sums is not None:
            sizes, imbalances = np.abs(now.conserved_sums) @ sizes, now.conserved_sums @ imbalances
        for imbalance, size in zip(imbalances.tolist(), sizes.tolist(), strict=True):
            if size > 0:
                self.mass_drift = max(self.mass_drift, abs(imbalance) / size)
        ratios = [
            lowest / (highest if highest > 0 else -lowest) if scale > 0 and (highest > 0 or lowest) else 0.0
            for lowest, highest, scale in zip(now.lowest.tolist(), now.highest.tolist(), scales.tolist(), strict=False)
        ]
        least = min(ratios, default=1.0)
        if least < self.min_concentration:
            self.min_concentration, self.worst_species, self.worst_time = least, ratios.index(least), t
        self.max_peclet = max(self.max_peclet, now.peclet)
        return least

    def record_fixed_step(self, estimate: float, t: float) -> None:
        """Take in the error estimate of a fixed step that ends at a saved time."""
        if estimate / _OVERESTIMATE > self.fixed_step_error:
            self.fixed_step_error = estimate / _OVERESTIMATE
            self.fixed_step_time = t

    def warnings(self, case: Case) -> list[str]:
        found = []
        if self.min_concentration < BAD_UNDERSHOOT:
            cause = "steps are too long for the explicit mobility, or the data vary too sharply for the grid"
            if self.max_peclet > 2:
                cause = f"the cell Peclet number reached {self.max_peclet:.3g}, and above 2 Galerkin schemes oscillate"
            found.append(
                f"'{list(case.species)[self.worst_species]}' went negative by {-self.min_concentration:.0%} of its "
                f"maximum at t = {self.worst_time:.3g}, so the result may be far off: {cause}. {remedy(case)}"
            )
        if self.fixed_step_error > _BAD_STEP_ERROR:
            found.append(
                "The fixed steps are too long: the concentrations are off by roughly "
                f"{min(self.fixed_step_error, 1):.0%} at t = {self.fixed_step_time:.3g}{case.unit('s')}. "
                "Shorten time.step, or remove it so that steps adapt."
            )
        if self.mass_drift > _BAD_DRIFT:
            other = "" if case.time.steady else ", or set time.max_step"
            found.append(
                f"Mass balances only to {self.mass_drift:.1e}, so amounts and wall fluxes are in doubt by as much. "
                f"Round-off does that when steps are very long for the smallest cell. Make that cell wider{other}."
            )
        return found


def remedy(case: Case) -> str:
    """What to change when a scheme fails or undershoots."""
    method = case.method
    for name in (name for name, wall in case.boundary.items() if wall.circuit_current):
        return (
            f"The likely cause is that no voltage can carry the current that is set at '{name}', since it is beyond "
            "the limiting current or the reactant has run out. Lower it, or add the reaction that takes over."
        )
    if case.scheme_name == "positive":
        return (
            "Check that no sink or outflow takes more of a species than there is, and that the grid resolves "
            'each charged wall (see `ghostfem check`); or set method.linear_solver = "direct".'
        )
    steps = "" if case.time.adaptive else ", or remove time.step so that steps adapt"
    if case.scheme_name == "split":
        return f'"split" is stable only for steps below eps / sum(D z^2 n). Use method.scheme = "positive"{steps}.'
    if method.mobility == "raw":
        return (
            "The raw mobility turns negative where a concentration does. "
            f'Use method.scheme = "positive" or method.mobility = "clipped"{steps}.'
        )
    return f'Use method.scheme = "positive", which cannot go negative{steps or ", or refine the grid"}.'
