"""All that the cross-check compares in two runs of one case: fields, what the walls hold and pass, and spectra."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ghostfem.arrays import Bools, Floats
from ghostfem.case.domain import SIDES_BY_AXIS
from ghostfem.case.flow import flow_columns
from ghostfem.case.model import Case
from ghostfem.case.shapes import Image
from ghostfem.geometry.grid import Grid
from ghostfem.geometry.level_sets import Region
from ghostfem.geometry.symmetry import measure
from ghostfem.results.names import velocity_name
from ghostfem.results.solution import Solution
from ghostfem.studies.comparison import Difference, compare_at

_MOST_POINTS = 300_000
# A double layer reaches so many Debye lengths, or if it is unresolved so many cells, into the liquid.
_LAYER_LENGTHS, _LAYER_CELLS = 12, 2
# A result that is nil in theory is compared on this share of a natural scale, or of its largest value in a sweep.
_OF_NATURAL, _OF_LARGEST = 1e-6, 1e-3
_OF_GROSS = 0.03  # of the charge in the liquid: the least that the walls' charges are relative to
_TIMES_IN_A_WAVEFORM = 400
_SAMPLES_FOR_A_STEP, _STEP_IN_ENERGY = 41, 0.5  # an energy jumps if it changes by so many kT between two of them


def differences(
    solution: Solution, reference: Solution, largest: Mapping[str, float] | None = None
) -> list[Difference]:
    """At each saved time but the start, which is only the data. `largest` is `largest_results` over a whole sweep."""
    points, weights = solution.in_liquid.mesh.quadrature()
    if len(points) > _MOST_POINTS:
        chosen = np.random.default_rng(0).choice(len(points), _MOST_POINTS, replace=False)
        points, weights = points[chosen], weights[chosen]
    counts = ~(in_unresolved_layer(solution, points) | beside_a_stacks_wall(solution.case, points))
    counts &= ~at_a_step_in_energy(solution.case, points)
    if not counts.any():
        counts[:] = True
    fields = compare_at(solution, reference, points[counts], weights[counts], last_only=solution.case.time.steady)
    return [
        *(difference for difference in fields if difference.t > 0),
        *_of_velocity(solution, reference, points[counts], weights[counts]),
        *_of_walls(solution, reference, largest or {}),
        *_of_waveforms(solution, reference),
        *_of_spectra(solution, reference),
    ]


def in_unresolved_layer(solution: Solution, points: Floats) -> Bools:
    """Which points lie in a double layer that ghostfem takes as thin, or holds within cells wider than it.

    Its fields do not claim to show such a layer. The walls' charges and currents test what it does.
    """
    case, found = solution.case, np.zeros(len(points), bool)
    if not case.screened_walls or case.domain.is_chosen or solution.summary["solver"] == "fenicsx":
        return found
    strength = sum(
        case.valences[name] ** 2 * solution.in_liquid.field(name) / case.species[name].mass for name in case.ions
    )
    debye = np.sqrt(case.permittivity / max(float(np.median(strength)), 1e-300))
    widths = _cell_widths(case, points)
    for name in case.screened_walls:
        distances, across = _from_wall(case, case.boundary[name].on or name, points, widths)
        if name in case.thin_walls:
            found |= distances < np.maximum(_LAYER_LENGTHS * debye, across / 2)
        else:
            found |= (across > debye) & (distances < _LAYER_CELLS * across)
    return found


def _cell_widths(case: Case, points: Floats) -> Floats:
    """(points, d): those of the grid's cell that each point is in."""
    widths = []
    for along, places in zip(Grid.of(case.domain).lines, points.T, strict=True):
        widths.append(np.diff(along)[np.searchsorted(along, places).clip(1, len(along) - 1) - 1])
    return np.column_stack(widths)


def at_a_step_in_energy(case: Case, points: Floats) -> Bools:
    """Which points lie within two cells of a jump in a species' energy.

    Its concentration jumps there too, which each solver draws as a ramp over a cell on one side or the other.
    """
    found = np.zeros(len(points), bool)
    for energy in (case.field(f"species.{name}.energy") for name in case.species):
        for axis in np.eye(points.shape[1]) if energy.varies_in_space and not case.domain.is_chosen else ():
            reach = 2 * _cell_widths(case, points) * axis
            values = [energy.unchecked(points + share * reach) for share in np.linspace(-1, 1, _SAMPLES_FOR_A_STEP)]
            found |= (np.abs(np.diff(values, axis=0)) > _STEP_IN_ENERGY).any(axis=0)
    return found


def beside_a_stacks_wall(case: Case, points: Floats) -> Bools:
    """Which points lie in a voxel that is solid or touches a solid one by a face.

    A stack places its walls only to within a voxel, and each solver smooths them in its own way.
    """
    from scipy import ndimage

    found = np.zeros(len(points), bool)
    for name, shape in case.domain.shapes.items():
        if isinstance(shape, Image) and case.domain.dimension == 3:
            is_solid = shape.dark(3).T ^ shape.invert ^ (name == "container")
            low, high = np.transpose(shape.ranges(case.domain.box))
            voxels = np.floor((points - low) / (high - low) * is_solid.shape).astype(int)
            is_within = ((voxels >= 0) & (voxels < is_solid.shape)).all(axis=1)
            found[is_within] |= ndimage.binary_dilation(is_solid)[tuple(voxels[is_within].T)]
    return found


def _from_wall(case: Case, wall: str, points: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Each point's distance from a wall, and the extent of its cell at right angles to that wall."""
    for axis, sides in enumerate(SIDES_BY_AXIS):
        if wall in sides and wall in case.domain.sides:
            return np.abs(points[:, axis] - case.domain.box[axis][sides.index(wall)]), widths[:, axis]
    level_set = partial(Region(case, [wall]).solid, 0)
    here = level_set(points)
    changes = (
        np.column_stack([level_set(points + 1e-3 * widths * axis) - here for axis in np.eye(points.shape[1])]) / 1e-3
    )
    slopes = np.linalg.norm(changes / widths, axis=1) + 1e-300
    return np.abs(here) / slopes, np.abs(changes).sum(axis=1) / slopes


def wall_results(solution: Solution, times: Floats | None = None) -> dict[str, Floats]:
    """By column of the history, at these times, or else at the saved ones after the start.

    In a run in time, a current or an outflux is summed from the start, since the solvers' means are over unlike steps.
    A tension counts by how far it has fallen. The faint charge of a reservoir is left out, as is a voltage that the
    case sets. A patch's force counts with its wall's: where they meet at a sharp corner, no grid can part the two.
    """
    case, history = solution.case, solution.history
    results: dict[str, Floats] = {}
    for name, wall in case.boundary.items():
        if not (case.ions and case.ions <= wall.concentration.keys()):
            results[f"charge:{name}"] = history[f"charge:{name}"]
        for column in [f"current:{name}", *(f"outflux:{name}:{species}" for species in case.species)]:
            results[column] = history[column] if case.time.steady else np.cumsum(history[column] * history["dt"])
        if wall.circuit_current is not None:
            results[f"voltage:{name}"] = history[f"voltage:{name}"]
        results |= {column: history[column] for column in (f"coverage:{name}:{species}" for species in wall.species)}
        if wall.surface_tension is not None:
            results[f"tension:{name}"] = wall.surface_tension - history[f"tension:{name}"]
    for kind, name, *axis in flow_columns(case):
        whole = case.boundary[name].on if kind == "force" and name in case.boundary else None
        column = ":".join([kind, whole or name, *axis])
        results[column] = results.get(column, 0) + history[":".join([kind, name, *axis])]
    if case.time.steady:
        return {column: values[-1:] for column, values in results.items()}
    times = solution.times[1:] if times is None else times
    return {column: np.interp(times, history["t"], values) for column, values in results.items()}


def largest_results(solutions: list[Solution]) -> dict[str, float]:
    """Of each kind, such as "charge", over all walls, saved times and solutions."""
    largest: dict[str, float] = {}
    for column, values in (entry for solution in solutions for entry in wall_results(solution).items()):
        kind = column.partition(":")[0]
        largest[kind] = max(largest.get(kind, 0.0), float(np.abs(values).max()))
    return largest


def _scales(reference: Solution, in_sweep: Mapping[str, float]) -> dict[str, float]:
    """What each kind's differences are relative to: its largest value, unless that is round-off."""
    case, physics, largest = reference.case, reference.case.physics, largest_results([reference])
    area = case.domain.area or case.domain.size ** (2 - case.domain.extent_left_out)
    extent = area / case.domain.size
    start = reference.in_liquid.fields(0)
    mobilities = [case.typical(f"species.{name}.diffusivity") * start[name].max() for name in case.species]
    outflux = _OF_NATURAL * min((one for one in mobilities if one), default=0) * extent
    outflux *= 1 if case.time.steady else case.time.final
    floors = {
        "charge": _OF_LARGEST * physics.faraday * case.permittivity * extent,
        "outflux": outflux,
        "current": physics.faraday * max(outflux, 10 * _OF_LARGEST * largest.get("outflux", 0)),
        "flow_rate": _faint_speed(case) * area,
        "voltage": _OF_LARGEST * physics.thermal_voltage,
    }
    return {
        kind: max(size, floors.get(kind, 0), _OF_LARGEST * in_sweep.get(kind, 0), 1e-300)
        for kind, size in largest.items()
    }


def _gross_charge(solution: Solution) -> float:
    """The integral of |charge density| at the end. A wall whose charges cancel has a net charge far below this."""
    mesh = solution.in_liquid.mesh
    centres, sizes = mesh.centres()
    densities = mesh.to_centres() @ solution.in_liquid.field("charge_density")
    domain = solution.case.domain
    one_cell = Grid(domain, tuple(map(np.array, domain.box)), tuple(range(domain.dimension)))  # it may have no grid
    return float(np.abs(densities) @ (sizes * measure(one_cell, centres[:, 0])))


def _of_velocity(solution: Solution, reference: Solution, points: Floats, weights: Floats) -> Iterator[Difference]:
    """That of a solved flow. One that dies away is compared on a share of its peak, or of the speed of diffusion."""
    case, ours, theirs = solution.case, solution.in_liquid, reference.in_liquid
    if not case.physics.viscosity:
        return
    name, shares = velocity_name(case), weights / weights.sum()
    to_ours, to_theirs = (one.mesh.interpolation(points)[0] for one in (ours, theirs))
    pairs = zip(solution.times[1:], reference.times[1:], strict=True)
    velocities = [(t, to_ours @ ours.field(name, t), to_theirs @ theirs.field(name, same)) for t, same in pairs]

    def norms(velocity: Floats) -> Floats:
        speeds = np.linalg.norm(velocity, axis=1)
        return np.array([np.sqrt(shares @ speeds**2), speeds.max()])

    floor = np.maximum(_OF_LARGEST * np.max([norms(wanted) for _, _, wanted in velocities], axis=0), _faint_speed(case))
    for t, found, wanted in velocities:
        yield Difference(float(t), name, *(norms(found - wanted) / np.maximum(norms(wanted), floor)).tolist())


def _faint_speed(case: Case) -> float:
    diffusivities = (case.typical(f"species.{name}.diffusivity") for name in case.species)
    return _OF_NATURAL * min(filter(None, diffusivities), default=0) / case.domain.size + 1e-300


def _of_walls(solution: Solution, reference: Solution, in_sweep: Mapping[str, float]) -> Iterator[Difference]:
    theirs, scales = wall_results(reference, solution.times[1:]), _scales(reference, in_sweep)
    if "charge" in scales:
        scales["charge"] = max(scales["charge"], _OF_GROSS * _gross_charge(solution))
    case = solution.case
    # In a closed cell the pressure's level is a convention, which a thin layer changes, and the sides feel it.
    is_closed = all(wall.pressure is None for wall in case.boundary.values())
    left_out = tuple(f"force:{side}:" for side in case.domain.sides if is_closed and case.thin_walls)
    for column, ours in wall_results(solution).items():
        if (ours.any() or theirs[column].any()) and not column.startswith(left_out):
            gaps = np.abs(ours - theirs[column]) / scales[column.partition(":")[0]]
            yield from (
                Difference(float(t), column, gap, gap) for t, gap in zip(solution.times[1:], gaps.tolist(), strict=True)
            )


def _of_waveforms(solution: Solution, reference: Solution) -> Iterator[Difference]:
    """The whole curve that an instrument would record. Of a scan in treads, that is its samples."""
    end = solution.case.time.final
    if (samples := solution.samples) and (their_samples := reference.samples):
        for column in (column for column in samples if column.endswith("current")):
            yield _of_curves(end, f"sampled {column}", samples[column], their_samples[column])
        return
    for name, wall in solution.case.boundary.items():
        column = f"{'circuit_current' if wall.potential is not None else 'voltage'}:{name}"
        if wall.waveform and column in solution.history and column in reference.history:
            # Odd fractions of the run, which miss a waveform's corners.
            times = end * (np.arange(2, _TIMES_IN_A_WAVEFORM) + 0.618) / _TIMES_IN_A_WAVEFORM
            ours, theirs = (np.interp(times, one.history["t"], one.history[column]) for one in (solution, reference))
            yield _of_curves(end, f"{column} throughout", ours, theirs)


def _of_curves(t: float, name: str, ours: Floats, theirs: Floats) -> Difference:
    l2, maximum = (
        np.linalg.norm(ours - theirs, order) / (np.linalg.norm(theirs, order) + 1e-300) for order in (2, np.inf)
    )
    return Difference(t, name, float(l2), float(maximum))


def _of_spectra(solution: Solution, reference: Solution) -> Iterator[Difference]:
    if solution.impedance is not None and reference.impedance is not None and solution.frequencies is not None:
        gaps = np.abs(solution.impedance / reference.impedance - 1).tolist()
        for frequency, gap in zip(solution.frequencies, gaps, strict=True):
            yield Difference(
                float(solution.times[-1]), f"impedance at {frequency:.4g}{solution.case.unit('Hz')}", gap, gap
            )
