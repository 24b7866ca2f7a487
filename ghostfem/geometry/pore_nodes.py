"""Changes the phase of a few nodes, so that a grid joins an image's pores as its voxels do.

Wet cells share the unknowns at their corners, so liquid nodes up to two steps apart are joined whatever lies between
them. Each liquid node therefore has an *owner*, the nearest liquid voxel, and of two such nodes whose owners are not
joined nearby, one is moved onto the wall. No grid then leaks. Where a neck would slip between the grid's lines, a node
beside it is opened. That keeps every pore open with three cells to a voxel, and nearly all with a single cell.

Arrays have the axes (z, y, x), and `lines` are the nodes' places along those axes, counted in voxels.
"""

from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats, Ints
from ghostfem.geometry.digital_topology import (
    SHORT_WAY,
    Voxel,
    are_joined,
    count_groups,
    flood,
    has_direct_way,
    neighbourhood,
)
from ghostfem.geometry.outlines import LIQUID, ON_WALL, SOLID
from ghostfem.linalg.compiled import kernel

Lines = tuple[Floats, Floats, Floats]
Node = tuple[int, int, int]

_ROUND_OFF = 1e-6  # of a voxel
_WIDEST_OPENED_CELL = 1.5  # voxels
# A way round a wall may be this many cells long, as it is at the tip of any sharp corner.
_SHORT_WAY_IN_CELLS = 3
_LONGEST_WAY = {2: 200, 3: 8}  # voxels, by the dimension. It bounds the search on a very coarse grid.


def follow_pores(sign: np.ndarray, level: Floats, is_liquid: Bools, lines: Lines, cell: float) -> None:
    """Change `sign`, which is LIQUID, ON_WALL or SOLID at each node.

    `level` is the level set there, and `cell` the usual width of a cell, both in voxels.
    """
    dimension = sum(len(along) > 1 for along in lines)
    margin = int(np.clip(round(_SHORT_WAY_IN_CELLS * cell - _ROUND_OFF), SHORT_WAY, _LONGEST_WAY[dimension]))
    brackets = tuple(_brackets(along, count) for along, count in zip(lines, is_liquid.shape, strict=True))
    owners = _owners(sign, is_liquid, lines)
    sign[(sign == LIQUID) & (owners[..., 0] < 0)] = ON_WALL
    _open_necks(sign, level, owners, is_liquid, lines, _closed_places(sign, is_liquid, brackets), margin, True)
    if _separate(sign, level, owners, is_liquid, margin):
        _open_necks(sign, level, owners, is_liquid, lines, _closed_places(sign, is_liquid, brackets), margin, False)
    _dry_specks(sign, is_liquid, brackets)
    _close_false_mouths(sign, owners, is_liquid, margin)


def _brackets(lines: Floats, count: int) -> Ints:
    """(2 count + 1, 3): for each face and centre of the voxels along an axis, the last line up to it, the first line
    from it on, and whether the cell there is narrow enough for a neck."""
    places = np.clip(np.arange(2 * count + 1) / 2, lines[0], lines[-1])
    before = np.searchsorted(lines, places + _ROUND_OFF, "right") - 1
    after = np.maximum(np.searchsorted(lines, places - _ROUND_OFF), before)
    widths = np.diff(lines) if len(lines) > 1 else np.zeros(1)
    return np.c_[before, after, widths[np.minimum(before, len(widths) - 1)] <= _WIDEST_OPENED_CELL]


@kernel
def _around(index: int, reach: int, count: int) -> range:
    return range(max(index - reach, 0), min(index + reach + 1, count))


@kernel
def _owner(owners: np.ndarray, node: Node) -> tuple[Any, Any, Any]:
    z, y, x = node
    return np.intp(owners[z, y, x, 0]), np.intp(owners[z, y, x, 1]), np.intp(owners[z, y, x, 2])


@kernel
def _owners(sign: np.ndarray, is_liquid: Bools, lines: Lines) -> np.ndarray:
    """(*nodes, 3): each liquid node's voxel, or -1 if there is no liquid one next to it."""
    owners = np.full((sign.shape[0], sign.shape[1], sign.shape[2], 3), -1, np.int32)
    depth, height, width = is_liquid.shape
    for z, y, x in np.ndindex(sign.shape):
        if sign[z, y, x] != LIQUID:
            continue
        at_z, at_y, at_x = lines[0][z], lines[1][y], lines[2][x]
        own = min(max(int(at_z), 0), depth - 1), min(max(int(at_y), 0), height - 1), min(max(int(at_x), 0), width - 1)
        reach = 0 if is_liquid[own] else 1
        nearest = np.inf
        for k in _around(own[0], reach, depth):
            for j in _around(own[1], reach, height):
                for i in _around(own[2], reach, width):
                    squared = float((k + 0.5 - at_z) ** 2 + (j + 0.5 - at_y) ** 2 + (i + 0.5 - at_x) ** 2)
                    if is_liquid[k, j, i] and squared < nearest:
                        nearest = squared
                        owners[z, y, x, 0], owners[z, y, x, 1], owners[z, y, x, 2] = k, j, i
    return owners


def _closed_places(sign: np.ndarray, is_liquid: Bools, brackets: tuple[Ints, ...]) -> Ints:
    """The open faces of liquid voxels, and then their centres, that have no liquid node next to them.

    Returns (places, 3, 3): along each axis the voxel's index, and the nodes before and after the place.
    """
    is_wet, found = sign == LIQUID, []
    for across in (0, 1, 2, None):
        tables, is_closed, has_node = [], is_liquid, is_wet
        for axis, (along, count) in enumerate(zip(brackets, is_liquid.shape, strict=True)):
            before, after, is_narrow = (along[::2] if axis == across else along[1::2]).T
            voxels = np.minimum(np.arange(len(before)), count - 1)
            if axis == across:
                is_closed = is_closed.take(voxels, axis) & is_closed.take(np.r_[0, voxels[:-1]], axis)
            is_closed = is_closed & (is_narrow == 1).reshape(-1, *[1] * (2 - axis))
            has_node = has_node.take(before, axis) | has_node.take(after, axis)
            tables.append(np.c_[voxels, before, after])
        places = np.nonzero(is_closed & ~has_node)
        found.append(np.stack([table[index] for table, index in zip(tables, places, strict=True)], axis=1))
    return np.concatenate(found)


@kernel
def _open_necks(
    sign: np.ndarray,
    level: Floats,
    owners: np.ndarray,
    is_liquid: Bools,
    lines: Lines,
    closed: Ints,
    margin: int,
    may_leak: bool,
) -> None:
    """Put a liquid node next to each of the `closed` places, far from other pores and near the liquid."""
    for n in range(len(closed)):
        voxel, around = (closed[n, 0, 0], closed[n, 1, 0], closed[n, 2, 0]), closed[n, :, 1:]
        nodes = [
            (k, j, i)
            for k in range(around[0, 0], around[0, 1] + 1)
            for j in range(around[1, 0], around[1, 1] + 1)
            for i in range(around[2, 0], around[2, 1] + 1)
        ]
        if LIQUID in [sign[node] for node in nodes]:  # it was opened for an earlier place
            continue
        reached, first = flood(is_liquid, voxel, voxel, SHORT_WAY)
        best, least = voxel, (np.inf, 0.0)
        for node in nodes:
            place = lines[0][node[0]], lines[1][node[1]], lines[2][node[2]]
            cost = _count_strangers(is_liquid, reached, first, place), np.floor(1e3 * level[node] + 0.5)
            if cost < least and (may_leak or not _would_leak(sign, owners, is_liquid, node, voxel, margin)):
                best, least = node, cost
        if least[0] < np.inf:
            sign[best] = LIQUID
            for axis in range(3):
                owners[best[0], best[1], best[2], axis] = voxel[axis]


@kernel
def _count_strangers(is_liquid: Bools, reached: Bools, first: Voxel, place: tuple[float, float, float]) -> float:
    """The liquid voxels near a place that a flood has not reached; infinitely many if it lies in one."""
    count = 0.0
    for k, j, i in np.ndindex(reached.shape):
        z, y, x = first[0] + k, first[1] + j, first[2] + i
        if is_liquid[z, y, x] and not reached[k, j, i]:
            distance = max(abs(z + 0.5 - place[0]), abs(y + 0.5 - place[1]), abs(x + 0.5 - place[2]))
            count += np.inf if distance < 0.5 - _ROUND_OFF else 1.0 * (distance < 2)
    return count


@kernel
def _would_leak(sign: np.ndarray, owners: np.ndarray, is_liquid: Bools, node: Node, owner: Voxel, margin: int) -> bool:
    """Whether a new liquid node with this owner would be joined to another pore."""
    for k in _around(node[0], 2, sign.shape[0]):
        for j in _around(node[1], 2, sign.shape[1]):
            for i in _around(node[2], 2, sign.shape[2]):
                if sign[k, j, i] == LIQUID and not are_joined(is_liquid, owner, _owner(owners, (k, j, i)), margin):
                    return True
    return False


@kernel
def _leak_at(sign: np.ndarray, owners: np.ndarray, is_liquid: Bools, node: Node, margin: int) -> tuple[Node, Node]:
    """Two liquid nodes of different pores that share this node's unknown, or else this node twice."""
    is_wet = sign[node] == LIQUID
    previous = node
    for k in _around(node[0], 1, sign.shape[0]):
        for j in _around(node[1], 1, sign.shape[1]):
            for i in _around(node[2], 1, sign.shape[2]):
                here = (k, j, i)
                if sign[here] != LIQUID or (is_wet and here <= node):  # an earlier node has tried that pair
                    continue
                if is_wet or previous != node:
                    one, other = _owner(owners, previous), _owner(owners, here)
                    if not has_direct_way(is_liquid, one, other) and not are_joined(is_liquid, one, other, margin):
                        return previous, here
                previous = node if is_wet else here
    return node, node


@kernel
def _has_one_open_box(sign: np.ndarray, owners: np.ndarray, is_liquid: Bools, z: int, y: int, x: int) -> bool:
    """Whether the owners about a node are surely joined, since there are none, or no solid lies among them."""
    z0 = y0 = x0 = 2**30
    z1 = y1 = x1 = -1
    for k in range(max(z - 1, 0), min(z + 2, sign.shape[0])):
        for j in range(max(y - 1, 0), min(y + 2, sign.shape[1])):
            for i in range(max(x - 1, 0), min(x + 2, sign.shape[2])):
                if sign[k, j, i] == LIQUID:
                    z0, z1 = min(z0, owners[k, j, i, 0]), max(z1, owners[k, j, i, 0])
                    y0, y1 = min(y0, owners[k, j, i, 1]), max(y1, owners[k, j, i, 1])
                    x0, x1 = min(x0, owners[k, j, i, 2]), max(x1, owners[k, j, i, 2])
    for k in range(z0, z1 + 1):
        for j in range(y0, y1 + 1):
            for i in range(x0, x1 + 1):
                if not is_liquid[k, j, i]:
                    return False
    return True


@kernel
def _worth(sign: np.ndarray, level: Floats, node: Node) -> tuple[int, float]:
    """A node in a neck is worth most, and then one that is a pore by itself. Among equals, the deeper is worth more."""
    groups = count_groups(neighbourhood(sign, node, LIQUID), True)
    return (0 if groups == 1 else 1 if groups == 0 else 2), -level[node]


@kernel
def _separate(sign: np.ndarray, level: Floats, owners: np.ndarray, is_liquid: Bools, margin: int) -> bool:
    """Move liquid nodes onto the wall until no unknown serves two pores. Returns whether any was moved."""
    has_moved = False
    for node in np.ndindex(sign.shape):
        if _has_one_open_box(sign, owners, is_liquid, node[0], node[1], node[2]):
            continue
        one, other = _leak_at(sign, owners, is_liquid, node, margin)
        if one == other:
            continue
        has_moved = True
        waiting = [node]
        while waiting:
            one, other = _leak_at(sign, owners, is_liquid, waiting[-1], margin)
            if one == other:
                waiting.pop()
            else:
                dried = one if _worth(sign, level, one) < _worth(sign, level, other) else other
                sign[dried] = ON_WALL
                waiting.append(dried)
    return has_moved


def _dry_specks(sign: np.ndarray, is_liquid: Bools, brackets: tuple[Ints, ...]) -> None:
    """Liquid that holds no voxel's centre, and is joined to none that does, is no pore of the image."""
    from scipy import ndimage

    wet = sign == LIQUID
    for axis in (axis for axis in range(3) if sign.shape[axis] > 1):
        wet = np.delete(wet, 0, axis) | np.delete(wet, -1, axis)
    labels, count = ndimage.label(wet, np.ones((3, 3, 3)))
    at_centres = (np.minimum(along[1::2, 0], cells - 1) for along, cells in zip(brackets, wet.shape, strict=True))
    is_pore = np.zeros(count + 1, bool)
    is_pore[labels[np.ix_(*at_centres)][is_liquid]] = True
    if not is_pore[1:].all():
        at_nodes = np.pad(
            labels, [(0, nodes - cells) for nodes, cells in zip(sign.shape, wet.shape, strict=True)], "edge"
        )
        sign[(sign == LIQUID) & ~is_pore[at_nodes]] = SOLID


@kernel
def _close_false_mouths(sign: np.ndarray, owners: np.ndarray, is_liquid: Bools, margin: int) -> None:
    """Make a node on a side of the box solid if it would open a pore that does not reach that side."""
    depth, height, width = sign.shape
    for node in np.ndindex(sign.shape):
        if 0 < node[0] < depth - 1 and 0 < node[1] < height - 1 and 0 < node[2] < width - 1:
            continue
        for axis in range(3):
            if sign[node] == SOLID or sign.shape[axis] == 1 or 0 < node[axis] < sign.shape[axis] - 1:
                continue
            side = 0 if node[axis] == 0 else is_liquid.shape[axis] - 1
            is_wet, is_open = False, False
            for k in _around(node[0], 1, sign.shape[0]):
                for j in _around(node[1], 1, sign.shape[1]):
                    for i in _around(node[2], 1, sign.shape[2]):
                        if sign[k, j, i] == LIQUID and not is_open:
                            is_wet = True
                            is_open = _reaches_side(is_liquid, _owner(owners, (k, j, i)), axis, side, margin)
            if is_wet and not is_open:
                sign[node] = SOLID


@kernel
def _reaches_side(is_liquid: Bools, voxel: Voxel, axis: int, side: int, margin: int) -> bool:
    """Whether a short way leads from a voxel to the layer with the index `side`."""
    foot = (side if axis == 0 else voxel[0]), (side if axis == 1 else voxel[1]), (side if axis == 2 else voxel[2])
    if is_liquid[foot] and are_joined(is_liquid, voxel, foot, margin):
        return True
    reached, first = flood(is_liquid, voxel, foot, margin)
    for place in np.ndindex(reached.shape):  # noqa: SIM110, since numba compiles no generator
        if reached[place] and first[axis] + place[axis] == side:
            return True
    return False
