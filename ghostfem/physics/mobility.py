"""Where each species can move. A diffusivity of 0 makes it immobile, everywhere or outside a region."""

import numpy as np

from ghostfem.arrays import Bools
from ghostfem.physics.law import Law
from ghostfem.physics.places import Middles, Places
from ghostfem.physics.problem import Problem


def diffusivity_law(problem: Problem, species: int, places: Places) -> Law | None:
    """D over its typical value, if it is a law."""
    diffusivity = problem.diffusivities[species]
    return Law(problem, diffusivity.key, places, diffusivity.typical, "non-negative") if diffusivity.is_law else None


def open_edges(problem: Problem, species: int) -> list[Bools]:
    """For each axis, the edges along which a species can move."""
    found = []
    for edges, means in zip(problem.geometry.edges, problem.diffusivities[species].on_edges, strict=True):
        law = diffusivity_law(problem, species, Middles(problem.geometry, problem.potential, edges))
        found.append((edges.weights > 0) & (~law.vanishes() if law else means > 0))
    return found


def is_blocked(problem: Problem, species: int) -> bool:
    """Whether there is any edge in the liquid along which a species cannot move."""
    diffusivity = problem.diffusivities[species]
    if diffusivity.is_uniform and diffusivity.typical and not diffusivity.is_law:
        return False

    def find() -> bool:
        pairs = zip(problem.geometry.edges, open_edges(problem, species), strict=True)
        return any(((edges.weights > 0) & ~is_open).any() for edges, is_open in pairs)

    return problem.keep(("blocked", species), find)


def mobile_nodes(problem: Problem, species: int) -> Bools | None:
    """The nodes from which a species can move, or None if those are all."""
    if not is_blocked(problem, species):
        return None

    def find() -> Bools | None:
        mobile, wet = np.zeros((2, problem.grid.size), bool)
        for edges, is_open in zip(problem.geometry.edges, open_edges(problem, species), strict=True):
            for end in (edges.start, edges.end):
                end(mobile)[is_open] = True
                end(wet)[edges.weights > 0] = True
        return mobile if (wet & ~mobile).any() else None

    return problem.keep(("mobile", species), find)


def immobile_at(problem: Problem, wall: str) -> list[str]:
    """The keys of the diffusivities that keep an ion from moving somewhere at a wall."""
    nodes = problem.walls[wall].wall.nodes
    found = {ion: mobile_nodes(problem, ion) for ion in np.flatnonzero(problem.valence).tolist()}
    return [
        problem.diffusivities[ion].key for ion, moves in found.items() if moves is not None and not moves[nodes].all()
    ]
