"""How well the model of a thin double layer holds, from the solution."""

from dataclasses import dataclass

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.geometry.wall_edges import radii_and_gaps
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer
from ghostfem.physics.walls import WallConditions

NOTABLE_ERROR = 0.03
# Layers that face each other overlap within about this many Debye lengths.
_OVERLAP = 3
_FAINTEST_DROP = 1e-4  # thermal volts across the box


@dataclass(frozen=True, order=True)
class Thickness:
    """The model's error at a wall, with the Debye length and the wall's radius or gap where that is worst."""

    error: float
    debye_length: float
    scale: float


class ThinLayerError:
    """At each place the error is the layer's thickness over the wall's radius, or over the gap that it faces.

    An insulator has no charging current across that gap, so there only an overlap counts. The wall's error is the
    largest of the mean over its area, of the error next to a probe, and of the share of the current that it affects.
    That last one finds the tip of a pore, which has next to no area.
    """

    def __init__(self, problem: Problem, conditions: WallConditions) -> None:
        self._problem = problem
        self._is_electrode = bool(conditions.potential)
        self._nodes = nodes = conditions.wall.nodes[conditions.wall.areas > 0]
        self._radii, self._gaps = radii_and_gaps(conditions.wall, nodes)
        self._scales = np.minimum(self._radii, self._gaps)
        probes = np.reshape(problem.case.output.probes, (-1, problem.case.domain.dimension))[:, list(problem.grid.axes)]
        places = problem.grid.points[nodes][:, list(problem.grid.axes)]
        nearest = np.array([np.linalg.norm(places - probe, axis=1).argmin() for probe in probes], np.intp)
        self._by_probes = nearest[np.linalg.norm(places[nearest] - probes, axis=1) < 2 * self._scales[nearest]]

    def __call__(self, layer: Layer, potential: Floats) -> Thickness:
        across = layer.debye_lengths / self._gaps
        errors = np.maximum(layer.thickness / self._radii, across if self._is_electrode else (_OVERLAP * across) ** 2)
        errors = np.minimum(errors, 1)
        by_area = layer.areas * errors / layer.areas.sum()
        by_current = self._heat_shares(potential) * layer.areas * layer.debye_lengths * np.minimum(_OVERLAP * errors, 1)
        by_probes = np.zeros_like(errors)
        if len(self._by_probes):
            worst_probe = self._by_probes[errors[self._by_probes].argmax()]
            by_probes[worst_probe] = errors[worst_probe]
        parts = max(by_area, by_current, by_probes, key=np.sum)
        worst = parts.argmax()
        return Thickness(min(float(parts.sum()), 1.0), float(layer.debye_lengths[worst]), float(self._scales[worst]))

    def _heat_shares(self, potential: Floats) -> Floats:
        """|grad Phi|^2 at the wall's nodes, over its integral."""
        problem = self._problem
        heat = np.zeros(problem.grid.size)
        for edges in problem.geometry.edges:
            halves = edges.weights * edges.rise(potential) ** 2 / 2
            edges.start(heat)[:] += halves
            edges.end(heat)[:] += halves
        faintest = problem.volumes.sum() * (_FAINTEST_DROP / problem.grid.span) ** 2
        return heat[self._nodes] / problem.volumes[self._nodes] / (heat.sum() + faintest)


def thin_layer_warnings(problem: Problem, worst: dict[str, list[float]], notable: float = NOTABLE_ERROR) -> list[str]:
    """From the fields of each thin layer's worst `Thickness` in a run."""
    metres = problem.case.unit("m")
    found = []
    for name, (error, debye_length, scale) in worst.items():
        if error > notable:
            size = f"roughly {100 * error:.2g}%" if error < 0.5 else "50% or more"
            found.append(
                f"The double layer at '{name}' is not thin: the Debye length next to it reaches "
                f"{debye_length:.2g}{metres}, and the wall's radius or gap is {scale:.2g}{metres}. What depends on it "
                f'is off by {size}. Set boundary.{name}.double_layer = "resolved", which needs cells finer than the '
                "Debye length there."
            )
    return found
