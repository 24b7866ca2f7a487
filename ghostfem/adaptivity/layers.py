"""Picks between a thin and a resolved double layer for each wall, and says what cells layers need."""

import math

import numpy as np

from ghostfem.adaptivity.initial_grid import AxisSizes
from ghostfem.arrays import Floats
from ghostfem.case.judged import judges_only_currents
from ghostfem.case.laws import keys_against_thin_layer
from ghostfem.checks.charge import debye_length
from ghostfem.checks.review import has_layer
from ghostfem.checks.thin_layers import ThinLayerError
from ghostfem.geometry.level_sets import distance
from ghostfem.geometry.size_function import SizeFunction, finest_width
from ghostfem.geometry.wall import Wall
from ghostfem.physics.mobility import immobile_at, mobile_nodes
from ghostfem.physics.problem import Problem
from ghostfem.physics.reactions import fastest_rate
from ghostfem.physics.wall_offsets import expected_layer
from ghostfem.physics.walls import WallConditions

_CELLS_A_LAYER = 2.5
_CELLS_A_DIFFUSION_LAYER = 8
_FIRST_IN_1D = 1e-4  # of the box
_THINNER_IN_1D = 30
_OBLIQUE = 0.99  # the largest component of a normal
_OBLIQUE_SHARE = 0.1  # of the facets
_THINNER_AT_A_REGIONS_END = 300  # the node there counts wholly to one side, which is an error of first order
_LAYER_REACH = 5  # Debye lengths


def open_walls(problem: Problem) -> list[str]:
    """The walls for which there is a choice: the case leaves it open, and Gouy and Chapman's layer can stand there."""
    case = problem.case
    has_salt = problem.valence.min() < 0 < problem.valence.max() and 0 < debye_length(problem) < math.inf
    if case.scheme_name != "positive" or not has_salt:
        return []
    undecided = [name for name in case.screened_walls if case.boundary[name].double_layer == "auto"]
    undecided = [
        name for name in undecided if not any([*keys_against_thin_layer(case, name), *immobile_at(problem, name)])
    ]
    is_plain = problem.cut.active & (problem.fixed_charge(0.0) == 0)
    walls = {name: problem.walls[name].wall for name in undecided}
    return [
        name for name, wall in walls.items() if is_plain[wall.nodes].all() and wall.name not in case.domain.dielectrics
    ]


def error_if_thin(problem: Problem, conditions: WallConditions) -> float:
    """The thin model's error at a wall, as far as the shape and the initial liquid tell it."""
    return ThinLayerError(problem, conditions).by_shape(debye_length(problem))


def has_probe_inside(problem: Problem, conditions: WallConditions) -> bool:
    """A probe just off a wall asks for its layer to be resolved. The thin model is surer of the values right on it."""
    domain, wall, debye = problem.case.domain, conditions.wall, debye_length(problem)
    probes = np.reshape(problem.case.output.probes, (-1, domain.dimension))
    if wall.is_side:
        axis, end = problem.grid.sides[wall.name]
        depths = np.abs(probes[:, problem.grid.axes[axis]] - problem.grid.lines[axis][-end])
    else:
        region = problem.cut.region
        depths = -distance(lambda points: region.solid(region.names.index(wall.name), points), probes, debye)
    return bool(((depths > 0.01 * debye) & (depths < _LAYER_REACH * debye)).any())


def is_oblique(conditions: WallConditions) -> bool:
    """Whether a wall runs across the grid's lines. Small cells along it then fill a whole box."""
    return bool((np.abs(conditions.wall.facets.normals).max(axis=1) < _OBLIQUE).mean() > _OBLIQUE_SHARE)


def charges_a_curved_electrode(problem: Problem) -> bool:
    """Whether the case follows such a wall's double layer in time or in frequency."""
    case = problem.case
    walls = [problem.walls[name] for name in case.screened_walls if problem.walls[name].potential]
    is_dynamic = bool(case.impedance or not case.time.steady)
    return is_dynamic and bool(problem.stated_permittivity) and any(map(is_oblique, walls))


def expected_thickness(problem: Problem, conditions: WallConditions, times: Floats) -> float:
    """That of a wall's layer at its highest voltage, where it is far below the Debye length."""
    layer = expected_layer(problem, conditions, times)
    return min(debye_length(problem), float(layer.thickness.min()) if layer else math.inf)


def is_below_round_off(problem: Problem, name: str, thickness: float) -> bool:
    """Whether no cell at a wall can be narrow enough for a layer this thin."""
    places = problem.walls[name].wall.points[:, list(problem.grid.axes)]
    return bool(thickness < 10 * finest_width(places, problem.grid.span).max())


def resolved_walls(problem: Problem, thin: list[str]) -> list[WallConditions]:
    """The walls with a double layer that the grid must hold."""
    if not 0 < debye_length(problem) < math.inf:
        return []
    found = [wall for name, wall in problem.walls.items() if name not in thin and has_layer(problem, wall)]
    # The field in a solid charges its wall too.
    for name in problem.case.domain.dielectrics:
        if len(problem.cut.facets[name]) and not any(conditions.name == name for conditions in found):
            wall = Wall(problem.cut, name)
            found.append(WallConditions(name, -1, wall, wall, np.empty(0)))
    return [conditions for conditions in found if problem.cut.active[conditions.wall.nodes].any()]


def cells_for_layers(problem: Problem, walls: list[WallConditions], thinnest: float = math.inf) -> AxisSizes:
    """For a grid of fineness 1. `thinnest` is the layers' thickness, if it is known to be below the Debye length."""
    grid = problem.grid
    thickness = min(debye_length(problem) / (_THINNER_IN_1D if grid.dimension == 1 else 1), thinnest)
    functions: list[list[SizeFunction]] = [[] for _ in grid.axes]
    for conditions in walls:
        facets = conditions.wall.facets
        vertices = facets.place(facets.local)
        for index, axis in enumerate(grid.axes):
            sizes = thickness / _CELLS_A_LAYER / (np.abs(facets.normals[:, index]) + 1e-30)
            functions[index].append(
                SizeFunction(vertices[..., axis].min(axis=1), vertices[..., axis].max(axis=1), sizes)
            )
    return [SizeFunction.joined(along) for along in functions]


def cells_in_1d(problem: Problem, anchors: Floats, first_judged: float) -> SizeFunction:
    """Small cells cost next to nothing there. So each wall starts with enough for a layer of diffusion at the first
    time that is judged, and for one of reaction. Each jump in the data gets those, and enough for a double layer.
    """
    grid, slowest = problem.grid, float(problem.diffusivity.min())
    shortest = min(first_judged, 1 / max(fastest_rate(problem), 1e-300))
    width = min(_FIRST_IN_1D * grid.span, math.sqrt(slowest * shortest) / _CELLS_A_DIFFUSION_LAYER)
    walls = [point[grid.axes[0]] for conditions in problem.walls.values() for point in conditions.wall.points]
    if judges_only_currents(problem.case) and not problem.case.time.steady:  # no layer starts at the bulk's own level
        stirred = [wall for wall in problem.walls.values() if not problem.case.boundary[wall.name].holds_initial]
        walls = [point[grid.axes[0]] for conditions in stirred for point in conditions.wall.points]
    jumps = np.setdiff1d(anchors[1:-1], [*walls, *np.ravel(problem.case.output.probes)])
    # Ions pile up where their region ends, as they do at an electrode.
    is_confined = any(mobile_nodes(problem, ion) is not None for ion in np.flatnonzero(problem.valence).tolist())
    thickness = debye_length(problem) / (_THINNER_AT_A_REGIONS_END if is_confined else 1)
    at_jumps = min(width, thickness / _CELLS_A_LAYER or width)
    return SizeFunction.joined([SizeFunction.at(np.array(walls), width), SizeFunction.at(jumps, at_jumps)])


def near_probes(problem: Problem, walls: list[WallConditions]) -> Floats:
    """A weight for each node, which falls quickly beyond the stretch of these walls that is nearest to each probe."""
    weights = np.zeros(problem.grid.size)
    on_walls = np.concatenate([conditions.wall.points for conditions in walls])
    for probe in problem.case.output.probes:
        reach = np.linalg.norm(on_walls - probe, axis=1).min() + debye_length(problem)
        weights += (1 + np.linalg.norm(problem.grid.points - probe, axis=1) / reach) ** -6 * (
            debye_length(problem) / reach
        ) ** 4
    return weights / (weights.max() or 1)
