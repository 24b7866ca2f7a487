"""Whether the model of a thin double layer held, from the solution."""

import numpy as np

from ghostfem.geometry.wall_edges import smallest_scale
from ghostfem.physics.problem import Problem
from ghostfem.physics.term import Layer

_NOTABLE_ERROR = 0.03


def greatest_thickness(layer: Layer) -> float:
    """The Debye length just outside a layer, where that is longest. It grows without bound as the salt runs out."""
    return float(np.max(layer.debye_lengths))


def thin_layer_warnings(problem: Problem, thicknesses: dict[str, float]) -> list[str]:
    """From each thin layer's `greatest_thickness` in a run."""
    metres = problem.case.unit("m")
    found = []
    for name, widest in thicknesses.items():
        scale = smallest_scale(problem.walls[name].wall)
        if widest > _NOTABLE_ERROR * scale:
            error = f"roughly {widest / scale:.0%}" if widest < scale / 2 else "50% or more"
            found.append(
                f"The double layer at '{name}' is not thin: the Debye length next to it reaches {widest:.2g}{metres}, "
                f"and the wall's radius or gap is {scale:.2g}{metres}. Its charge and zeta potential are off by "
                f'{error}. Set boundary.{name}.double_layer = "resolved", with cells finer than the Debye length there.'
            )
    return found
