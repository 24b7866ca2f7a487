"""The places along an axis that a tensor grid must have a line through: walls, ends of patches, and jumps in data."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from fenicsx_reference.meshing import scales
from fenicsx_reference.meshing.solids import solid_of
from fenicsx_reference.meshing.triangulation import in_case_units, to_box_units
from ghostfem.arrays import Floats
from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.case.shapes import Rectangle
from ghostfem.case.walls import Boundary

_SAMPLES = 4001
_LINES_ACROSS = 9
_MOST_JUMPS = 200
# The first cell at the end of a patch, where the flux is singular, as a share of the way to the next landmark.
_AT_PATCH_END = 1e-3
_AT_CORNER = 0.05
_SAME_PLACE = 1e-13
# A jump in these has a double layer on either side.
_MATERIALS = (".fixed_charge", ".energy", ".relative_permittivity", ".epsilon")


def landmarks(case: Case, axis: int) -> tuple[Floats, Floats]:
    """The places in rising order, with the box's sides first and last, and the width that a cell may have at each.

    The end of a patch is singular in all directions, so cells are as thin across its wall as they are along it there.
    """
    lines, widths = _from_data(case, axis)
    patched = {wall.on for wall in case.boundary.values() if wall.on and not _only_insulates(wall)}
    others = [other for other in range(case.domain.dimension) if other != axis]
    if patched and others:
        finest = min(_from_data(case, other)[1][1:-1].min(initial=np.inf) for other in others)
        is_patched = np.full(len(lines), bool(patched & case.domain.shapes.keys()))
        is_patched[[0, -1]] = [side in patched for side in SIDES_BY_AXIS[axis]]
        widths[is_patched] = np.minimum(widths[is_patched], finest)
    return lines, widths


def _only_insulates(wall: Boundary) -> bool:
    """At the end of such a patch only the charge jumps, and no flux is singular."""
    has_flow_conditions = wall.velocity or wall.slip_length
    return wall.is_blocking and not (wall.is_electrode or has_flow_conditions)


def _from_data(case: Case, axis: int) -> tuple[Floats, Floats]:
    extent = float(to_box_units(case.domain, np.transpose(case.domain.box)[1])[axis])
    found = [(float(np.clip(place, 0, extent)), width, share) for place, width, share in _found(case, axis, extent)]
    places = [0.0]
    for place in sorted(place for place, _, _ in found):
        if places[-1] + _SAME_PLACE < place < extent - _SAME_PLACE:
            places.append(place)
    lines = np.array([*places, extent])
    gaps = np.minimum(np.r_[np.inf, np.diff(lines)], np.r_[np.diff(lines), np.inf])
    widths = gaps / 4
    for place, width, share in found:
        index = np.abs(lines - place).argmin()
        widths[index] = min(widths[index], width, share * gaps[index])
    return lines, np.maximum(widths, scales.THINNEST)


def _found(case: Case, axis: int, extent: float) -> Iterator[tuple[float, float, float]]:
    """Each place, with the width wanted there, and with that as a share of the way to the next place."""
    domain, debye, diffusion = case.domain, scales.debye_cell(case), scales.diffusion_cell(case)
    first = dict.fromkeys([*domain.sides, *domain.shapes], np.inf)
    for name, width in scales.first_cells(case).items():
        whole = case.boundary[name].on or name
        first[whole] = min(first[whole], width)
    for side, place in zip(SIDES_BY_AXIS[axis], (0, extent), strict=True):
        yield place, first[side], 1.0
    for name, shape in domain.shapes.items():
        if isinstance(shape, Rectangle):
            ends = to_box_units(domain, np.transpose(shape.ranges))[:, axis]
        else:
            ends = _jumps(solid_of(case, name), _lines_along(case, axis, ""), axis, extent)
        yield from ((end, first[name], _AT_CORNER) for end in ends if _SAME_PLACE < end < extent - _SAME_PLACE)
    mild = {f"boundary.{name}.where" for name, wall in case.boundary.items() if _only_insulates(wall)}
    for field in case.fields():
        width = debye if field.key.endswith((*_MATERIALS, ".surface_charge")) else diffusion
        is_singular = field.key.endswith((".where", ".potential")) and field.key not in mild
        for place in _jumps_of(case, field, axis, extent):
            yield place, width, _AT_PATCH_END if is_singular else _AT_CORNER


def jumps_in_liquid(case: Case, axis: int) -> Floats:
    """The places at which a field of the liquid jumps."""
    extent = float(to_box_units(case.domain, np.transpose(case.domain.box)[1])[axis])
    return np.unique(
        np.concatenate([_jumps_of(case, field, axis, extent) for field in case.fields() if not field.wall])
    )


def _jumps_of(case: Case, field: Field, axis: int, extent: float) -> Floats:
    domain = case.domain
    is_uniform = not callable(field.value) and not field.mentions(domain.coordinates[axis])
    if is_uniform or field.wall in SIDES_BY_AXIS[axis] or field.key.startswith("domain."):
        return np.zeros(0)
    starts = _lines_along(case, axis, field.wall)
    return _jumps(lambda points: field.unchecked(in_case_units(domain, points)), starts, axis, extent)


def _lines_along(case: Case, axis: int, wall: str) -> Floats:
    """(k, d): where the lines start on which a field is searched. Those of a side's field lie in that side."""
    extents = to_box_units(case.domain, np.transpose(case.domain.box)[1])
    across = []
    for other, (extent, sides) in enumerate(zip(extents, SIDES_BY_AXIS, strict=False)):
        if other == axis or wall in sides:
            across.append([extent * (wall == sides[1])])
        else:
            across.append(list(extent * (np.arange(_LINES_ACROSS) + 0.5) / _LINES_ACROSS))
    return np.array(list(product(*across)))


def _jumps(function: Callable[[Floats], np.ndarray], starts: Floats, axis: int, extent: float) -> Floats:
    """Where a function jumps along these lines. A change that stays while its interval is halved is a jump."""
    near_ends = np.geomspace(1e-9, 1e-2, 300)
    places = extent * np.unique(np.r_[np.linspace(0, 1, _SAMPLES), near_ends, 1 - near_ends])
    direction = np.eye(starts.shape[1])[axis]

    def along(origins: Floats, at: Floats) -> Floats:
        return np.nan_to_num(np.asarray(function(origins + at[:, None] * direction), float), posinf=0, neginf=0)

    values = np.array([along(start, places) for start in starts])
    least = 1e-3 * np.ptp(values)
    lines, intervals = np.nonzero(np.abs(np.diff(values)) > least)
    origins, low, high = starts[lines], places[intervals], places[intervals + 1]
    at_low, at_high = values[lines, intervals], values[lines, intervals + 1]
    for _ in range(50 * bool(len(lines))):
        middle = (low + high) / 2
        at_middle = along(origins, middle)
        is_below = np.abs(at_middle - at_low) > np.abs(at_high - at_middle)
        low, at_low = np.where(is_below, low, middle), np.where(is_below, at_low, at_middle)
        high, at_high = np.where(is_below, middle, high), np.where(is_below, at_middle, at_high)
    found = np.unique(high[np.abs(at_high - at_low) > least])
    return found[:_MOST_JUMPS]
