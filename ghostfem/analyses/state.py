"""All that one step hands to the next."""

import math
from dataclasses import dataclass, field

import numpy as np

from ghostfem.arrays import Floats, Numbers
from ghostfem.checks.inertia import Inertia
from ghostfem.checks.resolution_monitor import Resolution
from ghostfem.linalg.interface import NOTHING, Work
from ghostfem.ranks import Ranks


def _nothing() -> Floats:
    return NOTHING


@dataclass(eq=False)
class State:
    """No solver keeps anything else between steps, so a run resumed from this repeats an unbroken one exactly.

    Attributes:
        fields: (rows, nodes), as `Unknowns` lists them. The potential is in any gauge.
        rates: Their time derivatives, roughly, for the next first guess.
        dt: The length of the step that ended here; 0 at the start.
        inflow: (walls + 1, species): what entered through each wall, and then in the bulk, as that step's mean rate.
        supplied: For each species, the time integral of its inflows.
        turnover: The same, with each inflow counted as positive.
        excursion: For each species, the furthest that it has been from its baseline.
        baseline: The densities at the last jump in the data. Before any it is empty, and the initial means stand in.
        hard_steps: How many more steps skip multigrid, because it has just stalled.
        charges: The charge on each wall.
        electrode_work: The sum of charge times potential over the nodes whose potential is fixed.
        bias, bias_rates: For each wall, what its circuit adds to its potential, and how fast that changes.
        total_charges: `charges`, with those that thin double layers screen.
        fed: The current that the circuit feeds to each wall.
        reports: The values of the columns that terms add to the history.
        differences, ages: The divided differences over the last steps, and how long ago each of those ended. They are
            empty where the solution has no smooth past.
        expected_errors: For each order from 1 on, the next step's error over its `Formulas.error_factor`.
        curvature: That of `Stage`, as it was last measured or expected.
        factored: What the linear solver has `kept`.
    """

    fields: Floats
    rates: Floats
    dt: float
    inflow: Floats
    supplied: Floats
    turnover: Floats
    excursion: Floats
    hard_steps: int = 0
    charges: Floats = field(default_factory=_nothing)
    electrode_work: float = 0.0
    baseline: Floats = field(default_factory=_nothing)
    bias: Floats = field(default_factory=_nothing)
    bias_rates: Floats = field(default_factory=_nothing)
    total_charges: Floats = field(default_factory=_nothing)
    fed: Floats = field(default_factory=_nothing)
    reports: Floats = field(default_factory=_nothing)
    differences: Floats = field(default_factory=_nothing)
    ages: Floats = field(default_factory=_nothing)
    expected_errors: Floats = field(default_factory=_nothing)
    curvature: float = math.inf
    factored: Floats = field(default_factory=_nothing)

    @property
    def densities(self) -> Floats:
        return self.fields[:-1]

    @property
    def potential(self) -> Floats:
        return self.fields[-1]


@dataclass(eq=False)
class Solved:
    """The fields that solve a stage or a steady state, and what the walls exchange then. Named as in `State`.

    Attributes:
        amounts: S by the linearised equations, if it is not linear in the fields.
        scales: What the densities' errors were set against.
    """

    fields: Floats
    inflow: Floats
    charges: Floats
    electrode_work: float
    bias: Floats
    total_charges: Floats
    reports: Floats = field(default_factory=_nothing)
    fed: Floats | None = None  # if it is known at this instant, and not only as the step's mean
    amounts: Floats = field(default_factory=_nothing)
    scales: Floats = field(default_factory=_nothing)
    curvature: float = math.inf


@dataclass(frozen=True, eq=False)
class Response:
    """To a unit change of the wall's potential, in the solver's units.

    Attributes:
        fields, bias: The changes of the fields, and of all walls' potentials.
        charge, current: Those of the wall's charge, and of what its circuit feeds.
    """

    omega: float
    fields: Numbers
    bias: Numbers
    charge: complex
    current: complex


@dataclass
class Statistics:
    """Counts and extremes over a run, for its summary and warnings.

    Attributes:
        residual: What Newton's last iteration found, before any balance was enforced, as the relative change of the
            fields that it called for. In time it is the largest of the steps that had a second iteration.
    """

    linear: Work = field(default_factory=Work)
    newton_iterations: int = 0
    first_order_steps: int = 0
    residual: float = 0.0
    largest_repair: float = 0.0
    neutralised_share: float = 0.0
    sharpness: Resolution = field(default_factory=Resolution)
    inertia: Inertia = field(default_factory=Inertia)

    def note_repair(self, change: Floats, densities: Floats, ranks: Ranks) -> None:
        """Take in a change that was made to the densities beside the solve, relative to each species' peak."""
        peaks = ranks.max(np.abs(densities).max(axis=1))
        matters = peaks > 1e-12 * peaks.max()
        sizes = ranks.max(np.abs(change).max(axis=1))[matters] / peaks[matters]
        self.largest_repair = float(sizes.max(initial=self.largest_repair))
