"""How far the grid's wall is moved into the liquid, where a curved wall has a thin double layer.

A current that charges a layer ends within it, some 1.5 to 2 Debye lengths off the wall. With the grid's wall at that
depth, the liquid has the right resistance to first order. The slab of liquid that is left behind also holds the
co-ions that the layer lacks, so no node's amount turns negative, however small the cells.
"""

from typing import TYPE_CHECKING

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case import shapes
from ghostfem.case.motion import keys_of_motion
from ghostfem.geometry.level_sets import distance
from ghostfem.physics.crowded_layer import diffuse_layer, molar_volumes
from ghostfem.physics.gouy_chapman import Profile
from ghostfem.physics.walls import WallConditions

if TYPE_CHECKING:
    from ghostfem.physics.problem import Problem

_NEGLIGIBLE = 1e-4  # the Debye length times the curvature
_STEADY_DEPTH = 2.0  # Debye lengths. A steady state does not charge, and a symmetric salt lacks no more co-ions.
_CLEARANCE = np.array([-1, 1, 2, 3])  # in offsets from the wall: solid at the first, and liquid at the others
_AREA_KEPT = 0.04  # flat facets alone cost 3% where a radius spans two cells
_MOST_TIMES = 16
# The share of the highest voltage that stands for a whole run in time. It is fitted to charging spheres, and is so high
# since a layer that charges also thins out the salt, which deepens it.
_WHILE_CHARGING = 0.85


def wall_offsets(problem: "Problem", times: Floats) -> dict[str, float]:
    """By the shape's name, for a problem whose walls have not been moved. `times` tell the range of its data."""
    case = problem.case
    if not problem.stated_permittivity or case.physics.has_flow or case.domain.dielectrics or case.domain.is_tomogram:
        return {}
    if keys_of_motion(case):
        return {}
    found = {}
    for name, conditions in problem.walls.items():
        wall = conditions.wall
        # Grid lines run along straight walls. Moved off them, a wall would lose half a cell in each hollow corner.
        if not conditions.is_thin or wall.is_side or wall.is_part:
            continue
        if case.boundary[name].species:  # they are stored on the true wall's nodes
            continue
        if isinstance(case.domain.shapes[name], shapes.Rectangle | shapes.Polygon):
            continue
        layer = expected_layer(problem, conditions, times)
        if layer is None:
            continue
        debye = float(layer.layer.debye_lengths[0])
        is_charging = conditions.potential and (case.impedance or not case.time.steady)
        depths, shares = layer.charging_depths()
        offset = float(f"{(shares * depths).sum() if is_charging else _STEADY_DEPTH * debye:.3g}")
        bend = np.average(np.abs(wall.curvature.total), weights=wall.corner_areas.sum(axis=1))
        if debye * bend > _NEGLIGIBLE and _has_room(conditions, offset):
            found[name] = offset
    return found


def expected_layer(problem: "Problem", conditions: WallConditions, times: Floats) -> Profile | None:
    """A wall's layer when it is strong, if it were flat and the liquid stayed as it is. None if there are no ions."""
    wall, species = conditions.wall, slice(problem.species)
    outside = (problem.initial[species][:, wall.nodes] @ wall.areas) / wall.areas.sum()
    reservoirs = [other for other in problem.walls.values() if problem.valence[list(other.reservoirs)].any()]
    if problem.case.time.steady and len(reservoirs) == 1:
        for one, level in reservoirs[0].reservoirs.items():
            outside[one] = reservoirs[0].on_wall(level)(0.0).mean()
    if not problem.valence[species] ** 2 @ outside > 0:
        return None

    times = np.zeros(1) if problem.case.time.steady else np.sort(times)[:: -(len(times) // _MOST_TIMES + 1)]
    permittivity = float(conditions.permittivities.mean())
    if conditions.potential:
        electrodes = [other for other in problem.walls.values() if other.potential and not other.current]
        anchors = [other for other in electrodes if other in reservoirs] or electrodes or [conditions]
        liquid = np.mean([[other.mean_potential(t) for t in times] for other in anchors], axis=0)
        targets = np.array([conditions.mean_potential(t) for t in times]) - liquid
        targets *= 1 if problem.case.time.steady else _WHILE_CHARGING
        factors = 1.0, conditions.stern_length / permittivity
    else:
        assert conditions.surface_charge
        targets = np.array([conditions.on_wall(conditions.surface_charge)(t).mean() for t in times])
        factors = 0.0, 1.0
    densities = outside[:, None] + 1e-12 * outside.max()
    layer = diffuse_layer(permittivity, problem.valence[species], densities, 0.0, molar_volumes(problem.case))
    return Profile(layer, layer.zeta_where(*factors, targets[[np.abs(targets).argmax()]]))


def keeps_its_area(moved: WallConditions, true: WallConditions) -> bool:
    """Whether the area that a moved wall's curvature leads back to is the true one. A jagged wall's is not."""
    return bool(abs(moved.wall.areas.sum() / true.wall.areas.sum() - 1) < _AREA_KEPT)


def _has_room(conditions: WallConditions, offset: float) -> bool:
    """Whether the wall can be moved so far without closing a gap, and its solid is at least as thick."""
    facets, grid = conditions.wall.facets, conditions.wall.cut.grid
    middles = facets.place(facets.local).mean(axis=1)
    inwards = np.zeros_like(middles)
    inwards[:, list(grid.axes)] = -facets.normals
    region = conditions.wall.cut.region
    # A flat facet lies off a curved wall, by more than a small offset.
    on_wall = middles + inwards * distance(region, middles, 1e-3 * facets.size.min(axis=1))[:, None]
    points = on_wall + offset * _CLEARANCE[:, None, None] * inwards
    low, high = np.transpose(grid.domain.box)
    is_wrong = region(np.clip(points, low, high)) * _CLEARANCE[:, None] > 0
    is_in_box = ((points >= low) & (points <= high)).all(axis=-1)
    return bool(not (is_wrong & is_in_box).any() and is_in_box[1:].mean() > 0.5)
