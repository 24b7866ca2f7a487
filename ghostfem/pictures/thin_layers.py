"""A line through a solution that also runs through its thin double layers, which the stored fields leave out."""

from dataclasses import dataclass, field

import numpy as np

from ghostfem.analyses.start import guess_from
from ghostfem.arrays import Floats
from ghostfem.checks.charge import debye_length
from ghostfem.errors import CaseError
from ghostfem.geometry.roots import crossing_fractions
from ghostfem.physics.carrying import problem_at
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Point
from ghostfem.pictures.lines import Line
from ghostfem.results.layer_profiles import REACH, LayerProfiles
from ghostfem.simulation import control_for, grid_for

_DISTANCES = np.r_[1e-6, np.geomspace(1e-3, REACH, 60)]  # in Debye lengths


@dataclass(frozen=True, eq=False)
class LineWithLayers(Line):
    problem: Problem
    profiles: LayerProfiles
    _known: dict[float, dict[str, Floats]] = field(default_factory=dict)
    has_layers = True

    def fields(self, t: float) -> dict[str, Floats]:
        if t not in self._known:
            guess = guess_from(self.solution, self.problem, t)
            at = Point(guess.fields, 0.0 if self.solution.case.time.steady else t, guess.bias)
            self._known[t] = self.profiles.added_to(super().fields(t), at)
        return self._known[t]


def with_layers(line: Line) -> Line:
    """With further points next to each wall. It is the line itself if there are no thin layers to show."""
    solution, case = line.solution, line.solution.case
    if not case.thin_walls or not case.permittivity or case.domain.dielectrics:
        return line
    if case.moving_shapes and len(solution.times) > 1:  # the layers have no one place
        return line
    try:
        problem = Problem(case, grid_for(case), control_for(case).telling_times)
        problem = problem_at(problem, solution.times[-1]) if case.moving_shapes else problem
    except CaseError:  # a shape or a value was a Python function, which a stored case does not hold
        return line
    region, points = problem.true_cut.region, line.points
    levels = region(points)
    crossed = np.flatnonzero(levels[:-1] * levels[1:] < 0)
    steps = np.diff(points, axis=0)[crossed]
    fractions = crossing_fractions(region, points[crossed], steps, levels[crossed], levels[crossed + 1])
    walls = np.r_[
        line.places[[0, -1]], line.places[levels == 0], line.places[crossed] + fractions * steps[:, line.axis]
    ]
    further = np.add.outer(walls, min(debye_length(problem), problem.grid.span) * np.r_[-_DISTANCES, _DISTANCES])
    places = np.union1d(line.places, np.clip(further, *line.places[[0, -1]]))
    points = np.tile(points[0], (len(places), 1))
    points[:, line.axis] = places
    to_points = solution.mesh.interpolation(points)[0]
    return LineWithLayers(
        solution, line.axis, points, region.contains(points), to_points, problem, LayerProfiles(problem, points)
    )
