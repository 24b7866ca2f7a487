"""Cases with walls that move. None has a grid."""

from wall_cases import SUPPORTED, solute

import ghostfem as gf

SWING = "1e-4 * (1 + 0.2 * sin(pi * t))"
LANGMUIR = {
    "sites": 4e-6,
    "surface_tension": 0.072,
    "species": {"A*": {"initial": "equilibrium"}},
    "reactions": {"on": {"equation": "A + * <=> A*", "equilibrium": 10}},
}
FAR = {"concentration": "initial"}


def bubble(dimension, radius=SWING, reach=1e-3, **sections):
    """A bubble in a solution of a surfactant, in spherical symmetry or cut from an axisymmetric grid."""
    hole = {"shape": "circle", "center": [0] * dimension, "radius": radius}
    domain = {"x": [0, reach], "symmetry": "spherical", "holes": {"bubble": hole}}
    walls = {"bubble": LANGMUIR, "right": FAR}
    if dimension == 2:
        domain |= {"y": [-reach, reach], "symmetry": "axisymmetric"}
        walls |= {"top": FAR, "bottom": FAR}
    case = {"domain": domain, "physics": SUPPORTED, "species": {"A": solute(5e-10, 0.1)}, "boundary": walls}
    return gf.Case(**case | (sections or {"time": {"end": 10}}))
