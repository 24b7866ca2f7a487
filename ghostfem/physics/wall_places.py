"""A wall as the place of a law."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.physics.dual import Dual
from ghostfem.physics.places import Places
from ghostfem.physics.problem import Problem
from ghostfem.physics.surface import Surface
from ghostfem.physics.term import AtNodes, Point


class OnWall(Places):
    """The nodes of a `Surface`, with the values that it gives them. The field is that in the cells at the wall."""

    def __init__(self, problem: Problem, surface: Surface) -> None:
        super().__init__(problem.geometry, problem.potential, surface.nodes, np.ones(len(surface.nodes), bool))
        self._surface = surface
        self._seen: dict[int, Dual] = {}

    @contextmanager
    def seeing(self, densities: dict[int, Dual]) -> Iterator[None]:
        """Meanwhile these stand for the surface's own densities. They are those of `Surface.hindered`."""
        self._seen = densities
        try:
            yield
        finally:
            self._seen = {}

    @cached_property
    def points(self) -> Floats:
        wall = self._surface.conditions.wall
        return np.transpose([wall.mean_at(self.nodes, coordinate) for coordinate in wall.points.T])

    def densities(self, at: Point, species: Iterable[int]) -> dict[int, Dual]:
        return self._surface.state(at, species)[0] | self._seen

    def drop(self, at: Point) -> Dual:
        return self._surface.state(at, ())[1]

    def potential(self, at: Point) -> Dual:
        return self._surface.electrode(at) - self.drop(at)

    def piece(self, rate: Dual, losses: Mapping[int, float], report: tuple[str, float] | None = None) -> AtNodes:
        """The part of F of a process that runs at this rate on unit area."""
        further = {key: slopes for key, slopes in rate.by.items() if isinstance(key, tuple)}
        if not further:
            return self._surface.piece(rate, losses, report)
        near = Dual(rate.value, {key: slopes for key, slopes in rate.by.items() if key not in further})
        piece = self._surface.piece(near, losses, report)
        by_neighbours = self.split(self._surface.areas * Dual(rate.value, further))[1]
        return replace(piece, by_neighbours=[*piece.by_neighbours, *by_neighbours])
