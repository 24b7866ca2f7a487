"""Small cases and measures that the reference's tests share."""

import numpy as np

from ghostfem.case.model import Case

HOLE = {"shape": "circle", "center": [0.45, 0.55], "radius": 0.25}


def salt_case(changes=None, *, initial="1 + 0.5 * cos(pi * x)"):
    """A neutral 1:1 salt in the unit square, whose ambipolar diffusivity is 0.75."""
    return Case(
        **{
            "domain": {"cells": [12, 12]},
            "physics": {"epsilon": 1e-2},
            "species": {
                "cation": {"valence": 1, "diffusivity": 1.5, "initial": initial},
                "anion": {"valence": -1, "diffusivity": 0.5, "initial": initial},
            },
            "time": {"end": 0.02, "step": 0.01},
            "method": {"scheme": "I2"},
        }
    ).with_changes(changes or {})


def rms_error(solution, name, exact):
    """The root mean square, over the nodes, of a final field less exact(x, y)."""
    return np.sqrt(np.mean((solution.field(name) - exact(*solution.points.T)) ** 2))


def observed_order(errors):
    """The fitted order of errors whose step or cell halves each time."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def integral(solution, values):
    corners = solution.points[solution.mesh.triangles]
    areas = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2
    return areas @ values[solution.mesh.triangles].mean(axis=1)


def assert_same_fields(one, other, tolerance):
    for name in [*one.case.species, "potential"]:
        expected = one.field(name)
        np.testing.assert_allclose(other.field(name), expected, rtol=0, atol=tolerance * np.abs(expected).max())
