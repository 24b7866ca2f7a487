"""Turns the initial grid, double layers and indicators into the next grid to try, within the memory at hand."""

import math
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ghostfem.adaptivity import layers
from ghostfem.adaptivity.initial_grid import AxisSizes, InitialGrid
from ghostfem.adaptivity.precedent import Precedent
from ghostfem.arrays import Floats
from ghostfem.case.domain import DEFAULT_TOLERANCE, MAX_LISTED_NODES, Nodes
from ghostfem.case.judged import judges_only_currents
from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.case.table import Names
from ghostfem.checks.charge import debye_length
from ghostfem.checks.memory import expected_bytes
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.size_function import SizeFunction
from ghostfem.machine import memory_left
from ghostfem.physics.problem import Problem
from ghostfem.physics.walls import WallConditions
from ghostfem.stepping.control import StepControl


@dataclass(frozen=True)
class PlanOptions:
    """The settings of the plan. Tuples are by the dimension.

    Attributes:
        most_nodes: The default of `domain.max_nodes`.
        most_unknowns_if_resolved: That default is lower where a curved electrode's layer is picked to be resolved.
        most_unknowns_if_charging: It is lower still where such an electrode charges. The salt next to it then
            changes in a sheath as thin as one likes, and square cells close in on that only at first order.
        cheap_nodes: A charged insulator's layer is resolved all along if that takes no more, and else where it matters.
        finer, finer_if_steady_in_1d: The first grid is finer than the tolerance asks where nodes cost next to nothing.
        indicated: The error that the indicators may show along each axis, as a share of the tolerance.
        indicated_if_swept: The same where a wall sweeps over the cells, and each must suit the worst time at its place.
        thin_at_first, thin: A layer is thin while the model's error is below these shares of the tolerance: by the
            shape alone, and by the solution.
        affordable_if_steady, affordable: A curved electrode's layer is resolved if that takes no more nodes at first
            than this, or than `times_as_many` as a thin one's. A `domain.max_nodes` that the case gives counts instead.
        desperate: The worse the thin model, the more nodes are affordable: in proportion to its error, between
            these multiples of the tolerance.
        nodes_for_a_stacks_flow: Unless the case asks for more, a flow through a tomogram gets a cell for each voxel,
            or this many nodes. The default tolerance would take hours, and the image is far less sure than that.
        memory_share: Of what is left. The grids that are compared need some too.
        most_lacking: An earlier grid serves unless the initial one would add to its cells by more than this factor.
        aim_if_moved, resized_if_moved: The cells that follow a moved shape are resized for this share of the error
            that is allowed, by a factor within these bounds.
    """

    most_nodes: tuple[int, ...] = (MAX_LISTED_NODES, 1_000_000, 3_000_000)
    most_unknowns_if_resolved: tuple[float, ...] = (math.inf, 400_000, 3_000_000)
    most_unknowns_if_charging: tuple[float, ...] = (math.inf, 100_000, 1_000_000)
    cheap_nodes: tuple[int, ...] = (MAX_LISTED_NODES, 60_000, 300_000)
    finer: tuple[float, ...] = (1.4, 1.0, 0.7)
    finer_if_steady_in_1d: float = 2.5
    indicated: float = 0.3
    indicated_if_swept: float = 0.9
    thin_at_first: float = 3.0
    thin: float = 0.9
    affordable_if_steady: tuple[int, ...] = (MAX_LISTED_NODES, 10_000, 200_000)
    affordable: tuple[int, ...] = (MAX_LISTED_NODES, 4_000, 50_000)
    times_as_many: float = 3.0
    desperate: tuple[float, float] = (10.0, 30.0)
    nodes_for_a_stacks_flow: int = 250_000
    memory_share: float = 0.5
    most_lacking: float = 1.4
    aim_if_moved: float = 0.6
    resized_if_moved: tuple[float, float] = (0.65, 1.1)


OPTIONS = PlanOptions()


class Planner:
    """For a case with no grid. What was found for an `earlier` case is used again where it holds.

    Attributes:
        fineness: That of the initial grid, for the tolerance.
        thin: The walls whose double layers are taken to be thin, among those that had the choice.
        has_sheaths: Whether a curved electrode charges. The error may then stay level for a few grids before it falls.
        is_capped: Whether the latest grid is coarser than was asked, for want of nodes or memory.
    """

    def __init__(self, case: Case, earlier: Precedent | None = None) -> None:
        self._case = case
        control = StepControl(case)
        telling_times = control.telling_times
        self._first_judged = math.inf if case.time.steady else control.first_judged
        self.tolerance = case.domain.tolerance or DEFAULT_TOLERANCE
        self.initial: InitialGrid = InitialGrid.of(case, telling_times, earlier.initial if earlier else None)
        self._dimension = len(self.initial.axes)
        is_free = self._dimension == 1 and case.time.steady
        finer = OPTIONS.finer_if_steady_in_1d if is_free else OPTIONS.finer[self._dimension - 1]
        self.fineness = finer * math.sqrt(DEFAULT_TOLERANCE / self.tolerance)
        self.most_nodes = case.domain.max_nodes or OPTIONS.most_nodes[self._dimension - 1]
        if case.physics.viscosity and case.domain.is_tomogram and not (case.domain.tolerance or case.domain.max_nodes):
            self.most_nodes = min(self.most_nodes, max(_voxel_corners(case), OPTIONS.nodes_for_a_stacks_flow))
        self._memory = OPTIONS.memory_share * memory_left()
        self.is_capped = False
        self._thinnest = math.inf
        like = earlier.problem if earlier else None
        self._problem = problem = Problem(case, self._within_limits(1.0, []), telling_times, like)
        self._earlier = earlier
        self._open = layers.open_walls(problem)
        self._telling_times = telling_times
        self._settled: set[str] = set()
        self.thin = [name for name in self._open if self._is_thin_at_first(name)]
        self.has_sheaths = layers.charges_a_curved_electrode(problem)
        self._limit_nodes()

    def _limit_nodes(self) -> None:
        """Where a curved electrode's layer, or the sheath of salt beside it, would draw the grid on without end."""
        resolved = [self._problem.walls[name] for name in self._open if name not in self.thin]
        is_resolved = any(conditions.potential and layers.is_oblique(conditions) for conditions in resolved)
        if self._case.domain.max_nodes or not (self.has_sheaths or is_resolved):
            return
        unknowns = OPTIONS.most_unknowns_if_charging if self.has_sheaths else OPTIONS.most_unknowns_if_resolved
        most = (
            unknowns[self._dimension - 1] / (self._problem.potential + 1) * max(DEFAULT_TOLERANCE / self.tolerance, 1)
        )
        most = max(most, OPTIONS.times_as_many * prod(self.initial.counts(1.0)))
        self.most_nodes = min(self.most_nodes, int(float(f"{most:.2g}")))

    def _is_thin_at_first(self, name: str) -> bool:
        if self._dimension == 1:
            return False
        conditions = self._problem.walls[name]
        error = layers.error_if_thin(self._problem, conditions)
        is_wanted = error >= OPTIONS.thin_at_first * self.tolerance or layers.has_probe_inside(
            self._problem, conditions
        )
        return not (is_wanted and self._can_resolve(name, error))

    def _can_resolve(self, name: str, error_if_thin: float) -> bool:
        """Coarse cells keep an insulator's charge, so they need be small only where that matters."""
        case, conditions = self._case, self._problem.walls[name]
        if not conditions.potential:
            return True
        if case.domain.max_nodes or not layers.is_oblique(conditions):
            return self._fits(self.initial.counts(1.0, layers.cells_for_layers(self._problem, [conditions])))
        thickness = layers.expected_thickness(self._problem, conditions, self._telling_times)
        counts = self.initial.counts(1.0, layers.cells_for_layers(self._problem, [conditions], thickness))
        affordable = OPTIONS.affordable_if_steady if case.time.steady and not case.impedance else OPTIONS.affordable
        most = max(affordable[self._dimension - 1], OPTIONS.times_as_many * prod(self.initial.counts(1.0)))
        most *= np.clip(error_if_thin / self.tolerance, *OPTIONS.desperate) / OPTIONS.desperate[0]
        return self._fits(counts) and bool(prod(counts) <= most * max(DEFAULT_TOLERANCE / self.tolerance, 1))

    def reconsider(self, thin_errors: dict[str, float], thinnest: float) -> bool:
        """Take in what a run showed of the double layers. Returns whether any wall has changed, as each may once."""
        changed = set()
        for name in set(self._open) - self._settled:
            if name in self.thin:
                if (error := thin_errors.get(name, 0)) > OPTIONS.thin * self.tolerance and self._can_resolve(
                    name, error
                ):
                    changed.add(name)
            elif self._dimension == 1 and layers.is_below_round_off(self._problem, name, thinnest):
                changed.add(name)
        self.thin = [name for name in self._open if (name in self.thin) != (name in changed)]
        self._settled |= changed
        self._limit_nodes()
        self._thinnest = math.inf if changed else thinnest
        return bool(changed)

    def after_failure(self) -> bool:
        """Try the other kind of layer at each wall that may still change. Returns whether there is any."""
        if self._dimension > 1:
            return self.reconsider(dict.fromkeys(self.thin, 1.0), math.inf)
        return self.reconsider({}, 0.0)

    @property
    def _resolved(self) -> list[WallConditions]:
        return layers.resolved_walls(self._problem, self.thin)

    @property
    def _resolves_all_along(self) -> bool:
        """Coarse cells keep an insulator's charge, so a current alone needs its layer resolved only where it flows."""
        if self._dimension > 1 and judges_only_currents(self._case):
            return False
        counts = self.initial.counts(1.0, layers.cells_for_layers(self._problem, self._resolved))
        return prod(counts) <= OPTIONS.cheap_nodes[self._dimension - 1]

    def potential_weights(self, problem: Problem) -> Floats | float:
        """How much the potential matters at each node of a problem."""
        if self._case.moving_shapes and self._case.ions and not self._resolved:
            return 0.0  # the field ends on a faint charge at a thin layer's nodes, which flickers as the wall passes
        if not self._resolved or self._resolves_all_along or any(conditions.potential for conditions in self._resolved):
            return 1.0
        return layers.near_probes(problem, layers.resolved_walls(problem, self.thin))

    def target(self, fineness: float | None = None) -> float:
        """For the indicators, on a grid of the planner's own fineness or of another."""
        indicated = (
            OPTIONS.indicated_if_swept if self._case.moving_shapes and self._dimension > 1 else OPTIONS.indicated
        )
        return indicated * DEFAULT_TOLERANCE / (fineness or self.fineness) ** 2

    def grid(self, fineness: float, *sizes: AxisSizes) -> Grid:
        """The initial grid with cells for the resolved layers, and with further size functions."""
        walls = [conditions for conditions in self._resolved if conditions.potential or self._resolves_all_along]
        for_layers = layers.cells_for_layers(self._problem, walls, self._thinnest)
        is_dear = prod(self.initial.counts(1.0, for_layers)) > OPTIONS.cheap_nodes[self._dimension - 1]
        if is_dear and not any(conditions.potential for conditions in walls):  # the indicators then say what is needed
            for_layers = layers.cells_for_layers(self._problem, walls)
        for_layers = [along.finer(fineness) for along in for_layers]
        if self._dimension == 1:
            in_1d = layers.cells_in_1d(self._problem, self.initial.anchors[0], self._first_judged)
            sizes = (*sizes, [in_1d.finer(fineness)])
        if self._case.physics.viscosity:  # long cells at a corner would act as a lip that holds the liquid back
            sizes = (*sizes, self.initial.square_corners(fineness, for_layers, *sizes))
        return self._within_limits(fineness, [for_layers, *sizes])

    def _fits(self, counts: tuple[int, ...]) -> bool:
        is_listed = max(counts) < MAX_LISTED_NODES
        nodes = prod(count + 1 for count in counts)
        return is_listed and nodes <= self.most_nodes and expected_bytes(self._case, counts) <= self._memory

    def _within_limits(self, fineness: float, sizes: list[AxisSizes]) -> Grid:
        initial = self.initial
        self.is_capped = False
        for _ in range(200):
            counts = initial.counts(fineness, *sizes)
            if self._fits(counts):
                break
            self.is_capped = True
            factor = max(1.1, (prod(counts) / self.most_nodes) ** (1 / self._dimension))
            fineness /= factor
            sizes = [[along.finer(1 / factor) for along in part] for part in sizes]
            initial = replace(initial, hints=[along.finer(1 / factor) for along in initial.hints])
        return initial.grid(fineness, *sizes)

    def grid_of_precedent(self) -> Grid | None:
        """The earlier case's grid, moved with the shapes, if it suits this case as far as the initial grid tells."""
        earlier = self._earlier
        if not earlier:
            return None
        ours, theirs = self._case.domain, earlier.case.domain
        is_alike = (ours.symmetry, ours.dimension) == (theirs.symmetry, theirs.dimension)
        if not (theirs.nodes and theirs.tolerance == self.tolerance and is_alike):
            return None
        # What had to be resolved there will have to be here, though its shape alone does not show that.
        has_moved = (ours.box, ours.shapes) != (theirs.box, theirs.shapes)
        resolved = [name for name, wall in earlier.case.boundary.items() if wall.double_layer == "resolved"]
        if self._case.time.steady and not has_moved and debye_length(self._problem) > 0.5 * earlier.debye_length:
            self.thin = [name for name in self.thin if name not in resolved]
        if {*self.thin, *self._case.thin_walls} != set(earlier.case.thin_walls):
            return None
        grid = Grid.of(theirs, tuple(axis for axis in range(ours.dimension) if axis not in self.initial.axes))
        pairs = list(zip(self.initial.anchors, grid.lines, strict=True))
        if has_moved or not all(np.isin(anchors, lines).all() for anchors, lines in pairs):
            return self._moved(grid, earlier)
        wanted = self.initial.counts(self.fineness, self.keeps(grid))
        lacks = any(count > OPTIONS.most_lacking * len(lines) for count, (_, lines) in zip(wanted, pairs, strict=True))
        return grid if not lacks and self._fits(grid.cell_shape[::-1]) else None

    def _moved(self, grid: Grid, earlier: Precedent) -> Grid | None:
        """With the cells between each two anchors stretched as those have moved, and resized for the error there."""
        if [len(anchors) for anchors in earlier.anchors] != [len(anchors) for anchors in self.initial.anchors]:
            return None
        factor = float(np.clip(math.sqrt(earlier.excess / OPTIONS.aim_if_moved), *OPTIONS.resized_if_moved))
        sizes = [
            SizeFunction.like(np.interp(lines, old, new)).finer(factor)
            for lines, old, new in zip(grid.lines, earlier.anchors, self.initial.anchors, strict=True)
        ]
        return self.grid(self.fineness, sizes)

    def precedent(self, case: Case) -> Precedent:
        """For the next case, with nothing yet of the error. `case` is this one, on the grid that it ended with."""
        anchors = [along.tolist() for along in self.initial.anchors]
        return Precedent(case, debye_length(self._problem), anchors, initial=self.initial, problem=self._problem)

    def keeps(self, grid: Grid) -> AxisSizes:
        """The size functions of cells like those of a grid, which may have further axes."""
        return [SizeFunction.like(grid.lines[grid.axes.index(axis)]) for axis in self.initial.axes]

    def case_on(self, grid: Grid, time_tolerance: float) -> Case:
        """The case with this grid in full, and with each double layer as it is picked."""
        case = self._case
        lines = dict(zip(grid.axes, grid.lines, strict=True))
        nodes = {
            name: np.array(lines.get(axis, case.domain.box[axis])).tolist()
            for axis, name in enumerate(case.domain.coordinates)
        }
        kinds = {name: "thin" if name in (*self.thin, *case.thin_walls) else "resolved" for name in case.screened_walls}
        return settled(case, nodes, kinds, time_tolerance)


def _voxel_corners(case: Case) -> int:
    stacks = [shape.pixel_counts(3) for shape in case.domain.shapes.values() if isinstance(shape, Image)]
    return max(prod(count + 1 for count in stack) for stack in stacks)


def settled(case: Case, nodes: dict[str, list[float]], kinds: dict[str, str], time_tolerance: float) -> Case:
    """A case that left its grid open, with the choices made. `kinds` are those of the walls' double layers."""
    walls = {
        name: wall.model_copy(update={"double_layer": kinds[name]})
        if name in kinds and wall.double_layer == "auto"
        else wall
        for name, wall in case.boundary.items()
    }
    grid = {"nodes": Nodes.model_validate(nodes), "grading": None, "refine": ()}
    domain = case.domain.model_copy(update=grid | {"tolerance": case.domain.tolerance or DEFAULT_TOLERANCE})
    time = case.time.model_copy(update={"tolerance": time_tolerance})
    return case.model_copy(update={"domain": domain, "boundary": Names(walls), "time": time})


def on_first_grid(case: Case) -> Case:
    """The case with its own grid, or else with the first that its shapes and its data suggest."""
    if not case.domain.is_chosen:
        return case
    planner = Planner(case)
    return planner.case_on(planner.grid(planner.fineness), case.time.tolerance)
