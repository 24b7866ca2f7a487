"""Notes at each step what the judgement of the grid will need after the run."""

import math
from dataclasses import astuple, dataclass, field

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.checks.layers import layer_errors
from ghostfem.checks.roughness import SMOOTH, Roughness
from ghostfem.checks.thin_layers import ThinLayerError
from ghostfem.geometry.wall import Wall
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer


@dataclass
class Resolution:
    """Extremes over a run. Plain numbers only, so that a checkpoint can hold them.

    Attributes:
        roughness: That of `Roughness`, followed until it is no longer smooth.
        thinnest_layer: The shortest Debye or Gouy-Chapman length at any wall that has conditions.
        layer_errors: Each wall's worst `layer_errors`.
        thin_layers: The worst `ModelError` of each double layer that is taken to be thin.
        ionic_strength: The highest, if the case has activities.
    """

    roughness: float = 0.0
    thinnest_layer: float = 1e300
    layer_errors: dict[str, list[float]] = field(default_factory=dict)
    thin_layers: dict[str, list[float]] = field(default_factory=dict)
    ionic_strength: float = 0.0


class ResolutionMonitor:
    def __init__(self, problem: Problem, sharpness: Resolution) -> None:
        self._problem = problem
        self._sharpness = sharpness
        self._roughness = Roughness(problem)
        self._thin = {wall.index: ThinLayerError(problem, wall) for wall in problem.walls.values() if wall.is_thin}

    def _strength_at(self, wall: Wall, fields: Floats) -> float:
        """The largest sum z^2 n. In a tomogram it is the mean, since one crevice says nothing of the whole wall."""
        strengths = self._problem.valence**2 @ np.abs(fields[:-1, wall.nodes])
        if self._problem.case.domain.is_tomogram and not wall.is_side:
            return float(wall.ranks.sum(strengths @ wall.areas)) / wall.area
        return wall.ranks.highest(strengths)

    def record(self, fields: Floats, charges: Floats, layers: list[Layer], t: float) -> None:
        """Take in the fields after a step, the charge on each wall, and the thin double layers."""
        problem, sharpness = self._problem, self._sharpness
        if sharpness.roughness < SMOOTH:
            sharpness.roughness = max(sharpness.roughness, self._roughness(fields))
        if problem.case.physics.activity:
            sharpness.ionic_strength = max(sharpness.ionic_strength, problem.highest_strength(fields))
        if not problem.unknowns.has_field:
            return
        for conditions, charge in zip(problem.walls.values(), charges, strict=True):
            wall = conditions.wall
            strength = self._strength_at(wall, fields)
            if strength and not conditions.is_thin:
                wall_field = np.abs(problem.valence).max() * charge / wall.area / problem.permittivity
                width = 1 / math.hypot(math.sqrt(strength / problem.permittivity), wall_field / 2)
                sharpness.thinnest_layer = min(sharpness.thinnest_layer, width)
        for layer in layers:
            name = list(problem.walls)[layer.wall]
            thickness = list(astuple(self._thin[layer.wall](layer, fields)))
            sharpness.thin_layers[name] = max(sharpness.thin_layers.get(name, thickness), thickness)
        if problem.grid.dimension > 1:
            for name, error in layer_errors(problem, fields, t).items():
                sharpness.layer_errors[name] = max(sharpness.layer_errors.get(name, error), error)
