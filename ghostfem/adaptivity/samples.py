"""Looks at a case's data on a lattice: where they jump, and what interpolation between its lines would miss."""

from dataclasses import replace

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.case.fields import Field
from ghostfem.case.model import Case
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region

_LEAST_JUMP = 1e-2  # of the field's range


class Sample:
    """One field at one time, in the liquid. That of a side is taken there: `side` has its axis and its place."""

    def __init__(self, case: Case, field: Field, t: float) -> None:
        self._field = field
        self.wall = field.wall
        self._t = t
        self._region = Region(case, t=t)
        self.side = {
            axis: case.domain.box[axis][end]
            for axis, sides in enumerate(SIDES_BY_AXIS[: case.domain.dimension])
            for end, side in enumerate(sides)
            if field.wall == side
        }

    def _on(self, lattice: Grid, axis: int, places: Floats) -> Floats:
        """(places, the other nodes): the values with these lines along one axis. They are NaN in a solid."""
        moved = replace(lattice, lines=(*lattice.lines[:axis], places, *lattice.lines[axis + 1 :]))
        points = moved.points.copy()
        for side_axis, place in self.side.items():
            points[:, side_axis] = place
        values = self._field.unchecked(points, self._t)
        values = np.where(np.isfinite(values) & (self._region(points) <= 0), values, np.nan)
        return np.moveaxis(values.reshape(moved.shape), -1 - axis, 0).reshape(len(places), -1)

    def jumps_at(self, lattice: Grid, axis: int, places: Floats) -> Bools:
        """Whether the field jumps anywhere across each of these lines."""
        if not len(places):
            return np.zeros(0, bool)
        hair = 1e-11 * np.abs(lattice.lines[axis]).max()
        steps = np.abs(self._on(lattice, axis, places + hair) - self._on(lattice, axis, places - hair))
        size = np.ptp(np.nan_to_num(self._on(lattice, axis, lattice.lines[axis])))
        return np.nan_to_num(steps).max(axis=1) > _LEAST_JUMP * size + 1e-300

    def errors(self, lattice: Grid, axis: int) -> Floats:
        """At each line of an axis: what interpolation misses beside it, as a share of the field's variation."""
        lines = lattice.lines[axis]
        areas = np.ones(1)
        for along in (*lattice.lines[:axis], *lattice.lines[axis + 1 :]):
            areas = np.outer(np.gradient(along), areas).ravel()
        values = self._on(lattice, axis, lines)
        volumes = np.outer(np.gradient(lines), areas) * ~np.isnan(values)
        level = np.nansum(volumes * values) / (volumes.sum() or 1)
        variation = np.nansum(volumes * (np.abs(values - level) + 1e-9 * abs(level))) + 1e-300
        bends = self._on(lattice, axis, (lines[:-1] + lines[1:]) / 2) - (values[:-1] + values[1:]) / 2
        in_cells = 2 / 3 * np.diff(lines) * (np.nan_to_num(np.abs(bends)) @ areas) / variation
        return (np.r_[in_cells, 0] + np.r_[0, in_cells]) / 2
