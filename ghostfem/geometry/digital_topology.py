"""Which voxels are joined, as compiled searches. Liquid is joined through faces, and solid through corners too.

Arrays have the axes (z, y, x), and a plane image is one slice. A voxel is the tuple of its three indices.
A *neighbourhood* is an integer with one bit for each of the 27 voxels about a middle one; x changes fastest.
"""

from typing import cast

import numpy as np

from ghostfem.arrays import Bools, Ints
from ghostfem.linalg.compiled import kernel

Voxel = tuple[int, int, int]

_STEPS = np.indices((3, 3, 3)).reshape(3, -1) - 1
_BITS = 1 << np.arange(27)
_ALL = int(_BITS.sum())
_FACES = int(_BITS[np.abs(_STEPS).sum(axis=0) == 1].sum())
# (3, 3): for each axis, the layers before the middle voxel, through it, and after it.
_LAYERS = np.array([[_BITS[steps == layer].sum() for layer in (-1, 0, 1)] for steps in _STEPS])
# Liquid on the two sides of a wall counts as one if a way round the wall stays within this many voxels.
SHORT_WAY = cast(int, np.intp(2))  # numba would compile each search anew for a plain constant


@kernel
def neighbourhood(values: np.ndarray, voxel: Voxel, wanted: int) -> int:
    """The neighbours that have the wanted value. There are none beyond the array's sides."""
    z, y, x = voxel
    found = 0
    for k in range(max(z - 1, 0), min(z + 2, values.shape[0])):
        for j in range(max(y - 1, 0), min(y + 2, values.shape[1])):
            for i in range(max(x - 1, 0), min(x + 2, values.shape[2])):
                found |= int(values[k, j, i] == wanted) << (9 * (k - z) + 3 * (j - y) + (i - x) + 13)
    return found & ~(1 << 13)


@kernel
def count_groups(members: int, through_corners: bool) -> int:
    """How many connected groups of a neighbourhood's members the middle voxel touches."""
    touched = _ALL if through_corners else _FACES
    count = 0
    while members & touched:
        group, before = (members & touched) & -(members & touched), 0
        while group != before:
            before = group
            for axis, stride in enumerate((9, 3, 1)):
                source = group if through_corners else before
                group |= (source & ~_LAYERS[axis, 2]) << stride | (source & ~_LAYERS[axis, 0]) >> stride
            group &= members
        members &= ~group
        count += 1
    return count


@kernel
def flood(is_liquid: Bools, start: Voxel, other: Voxel, margin: int) -> tuple[Bools, Voxel]:
    """The voxels that liquid joins to `start`, within a margin about it and `other`; and that window's first voxel.

    The flood heads for `other`, and ends there, unless that is `start` itself.
    """
    z0, z1 = max(min(start[0], other[0]) - margin, 0), max(start[0], other[0]) + margin + 1
    y0, y1 = max(min(start[1], other[1]) - margin, 0), max(start[1], other[1]) + margin + 1
    x0, x1 = max(min(start[2], other[2]) - margin, 0), max(start[2], other[2]) + margin + 1
    window = is_liquid[z0:z1, y0:y1, x0:x1]
    depth, height, width = window.shape
    reached = np.zeros(window.shape, np.bool_)
    waiting = [(start[0] - z0, start[1] - y0, start[2] - x0)]
    reached[waiting[0]] = True
    goal = other[0] - z0, other[1] - y0, other[2] - x0
    while waiting:
        z, y, x = waiting.pop()
        dz, dy, dx = 2 * (goal[0] > z) - 1, 2 * (goal[1] > y) - 1, 2 * (goal[2] > x) - 1
        for k, j, i in ((z, y, x - dx), (z, y - dy, x), (z - dz, y, x), (z, y, x + dx), (z, y + dy, x), (z + dz, y, x)):
            if 0 <= k < depth and 0 <= j < height and 0 <= i < width and window[k, j, i] and not reached[k, j, i]:
                reached[k, j, i] = True
                waiting.append((k, j, i))
                if (k, j, i) == goal:
                    return reached, (z0, y0, x0)
    return reached, (z0, y0, x0)


@kernel
def has_direct_way(is_liquid: Bools, start: Voxel, end: Voxel) -> bool:
    """Whether a walk that only ever nears the end gets there. It mostly does, and costs far less than a flood."""
    z, y, x = start
    while (z, y, x) != end:
        if x != end[2] and is_liquid[z, y, x + np.sign(end[2] - x)]:
            x += np.sign(end[2] - x)
        elif y != end[1] and is_liquid[z, y + np.sign(end[1] - y), x]:
            y += np.sign(end[1] - y)
        elif z != end[0] and is_liquid[z + np.sign(end[0] - z), y, x]:
            z += np.sign(end[0] - z)
        else:
            return False
    return True


@kernel
def are_joined(is_liquid: Bools, start: Voxel, end: Voxel, margin: int) -> bool:
    """Whether liquid joins two liquid voxels, within a margin about them."""
    if has_direct_way(is_liquid, start, end) or has_direct_way(is_liquid, end, start):
        return True
    reached, (z0, y0, x0) = flood(is_liquid, start, end, margin)
    return reached[end[0] - z0, end[1] - y0, end[2] - x0]


@kernel
def _have_short_ways(is_liquid: Bools, voxel: Voxel, neighbours: int) -> bool:
    """Whether short ways join some liquid neighbours of a voxel to each other."""
    previous = voxel
    for bit in range(27):
        if neighbours >> bit & 1:
            here = (voxel[0] + _STEPS[0, bit], voxel[1] + _STEPS[1, bit], voxel[2] + _STEPS[2, bit])
            if previous != voxel and not are_joined(is_liquid, previous, here, SHORT_WAY):
                return False
            previous = here
    return True


@kernel
def thin_voxels(is_liquid: Bools, voxels: Ints) -> tuple[Bools, Bools]:
    """Which of some voxels (n, 3) are thin, and which of those are walls between liquid with no short way round.

    A voxel is thin if it is not a *simple point*: it lies in a sheet, a thread or a speck that is one voxel thick.
    """
    is_thin, is_wall = np.zeros(len(voxels), np.bool_), np.zeros(len(voxels), np.bool_)
    for n in range(len(voxels)):
        voxel = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        liquid = neighbourhood(is_liquid, voxel, True)
        is_thin[n] = count_groups(liquid, False) != 1 or count_groups(neighbourhood(is_liquid, voxel, False), True) != 1
        is_wall[n] = is_thin[n] and not is_liquid[voxel] and not _have_short_ways(is_liquid, voxel, liquid)
    return is_thin, is_wall


@kernel
def flip_harmless(is_liquid: Bools, is_pending: Bools, voxels: Ints) -> None:
    """Change the phase of the pending voxels (n, 3) one by one, where that neither joins, parts, makes nor ends a pore.

    Those that cannot change are left pending.
    """
    waiting = [(voxels[n, 0], voxels[n, 1], voxels[n, 2]) for n in range(len(voxels))]
    while waiting:
        voxel = z, y, x = waiting.pop()
        if not is_pending[voxel]:
            continue
        liquid = neighbourhood(is_liquid, voxel, True)
        groups, was_liquid = count_groups(liquid, False), is_liquid[voxel]
        is_liquid[voxel] = False
        is_harmless = groups == 1 or (groups > 1 and _have_short_ways(is_liquid, voxel, liquid & _FACES))
        for axis in range(3):
            if voxel[axis] == 0 or voxel[axis] == is_liquid.shape[axis] - 1:
                is_harmless &= (liquid & _FACES & _LAYERS[axis, 1]) != 0  # else it makes or ends a pore's mouth
        is_liquid[voxel] = was_liquid != is_harmless
        if is_harmless:
            is_pending[voxel] = False
            pending = neighbourhood(is_pending, voxel, True)
            for bit in range(27):
                if pending >> bit & 1:
                    waiting.append((z + _STEPS[0, bit], y + _STEPS[1, bit], x + _STEPS[2, bit]))
