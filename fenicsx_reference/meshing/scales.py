"""The lengths that a mesh must resolve, as far as the case shows them before any solve. All are in box units."""

from dataclasses import dataclass

import numpy as np

from ghostfem.case.model import Case

_SAMPLES = {1: 201, 2: 41, 3: 13}
# The first cell's share of a Debye length, and of the distance that the earliest result has diffused.
_OF_DEBYE, _OF_DIFFUSION = 1 / 12, 1 / 10
# No cell is thinner than this, since coordinates near 1 would lose it to round-off.
THINNEST = 1e-12
# By dimension: the nodes of a free mesh in a cube whose side is the size of its cells.
DENSITY = {1: 1.0, 2: 1.16, 3: 0.8}


@dataclass(frozen=True)
class Targets:
    """What a mesh aims at.

    Attributes:
        error: The largest relative error of linear interpolation along any edge.
        growth: How much a cell may outgrow its neighbour.
        fewest_cells: Across the box.
        most_nodes: Refinement stops there.
        pilots: The most runs on coarse meshes that look for what to refine.
    """

    error: float
    growth: float
    fewest_cells: int
    most_nodes: int
    pilots: int

    @staticmethod
    def of(case: Case) -> "Targets":
        domain, is_steady = case.domain, case.time.steady
        if domain.dimension == 1 or (not domain.is_chosen and sorted(domain.counts)[-2] == 1):
            return Targets(1e-4, 0.04, 200, 8_000, 8 if is_steady else 2)
        if domain.dimension == 2:
            return Targets(1e-3, 0.15, 32, 16_000 if is_steady else 12_000, 3 if is_steady else 2)
        most_nodes = (
            5_000 if case.physics.viscosity else 20_000 if is_steady else 8_000
        )  # a flow has 25 unknowns a node
        return Targets(1e-2, 0.3, 12, most_nodes, 2 if is_steady else 1)


def layer_growth(case: Case) -> float:
    """That of flat cells. A double layer's slip is too large by about its square, so a solved flow halves it."""
    return Targets.of(case).growth / (2 if case.physics.viscosity else 1)


def even_size(case: Case) -> float | None:
    """That of an even mesh with as many nodes as the case's grid; None if it gives no grid."""
    domain = case.domain
    if domain.is_chosen:
        return None
    cell = np.prod(np.ptp(domain.box, axis=1) / domain.size / domain.counts)
    return float((DENSITY[domain.dimension] * cell) ** (1 / domain.dimension))


def largest_value(case: Case, key: str) -> float:
    """Of a field's magnitude over the box, at t = 0."""
    lines = [np.linspace(low, high, _SAMPLES[case.domain.dimension]) for low, high in case.domain.box]
    values = np.abs(case.field(key).unchecked(np.stack(np.meshgrid(*lines), axis=-1)))
    return float(values[np.isfinite(values)].max(initial=0))


def highest_levels(case: Case) -> dict[str, float]:
    """Each species' largest density at the start or in a reservoir."""
    levels = {}
    for name, species in case.species.items():
        held = [
            f"boundary.{wall}.concentration.{name}" for wall, on in case.boundary.items() if name in on.concentration
        ]
        levels[name] = max(largest_value(case, key) for key in [f"species.{name}.initial", *held]) / species.mass
    return levels


def debye_cell(case: Case) -> float:
    """The first cell in a double layer; infinite if there can be none."""
    levels = highest_levels(case)
    strength = sum(case.valences[name] ** 2 * levels[name] for name in case.ions)
    if not strength or not case.permittivity:
        return np.inf
    return max(_OF_DEBYE * np.sqrt(case.permittivity / strength) / case.domain.size, THINNEST)


def diffusion_cell(case: Case) -> float:
    """The first cell in a diffusion layer; infinite in a steady state, whose layers the pilots find."""
    times = [np.inf] if case.time.steady else [case.time.final, *(t for t in case.output.times if t > 0)]
    if case.depends_on_time:
        times.append(case.time.final / 100)
    if case.impedance:
        times.append(1 / (2 * np.pi * max(case.impedance.hertz)))
    for wall in case.boundary.values():
        if wall.waveform and wall.waveform.treads:
            times.append(float(np.diff(wall.waveform.treads.ends.ravel(), prepend=0).min()))
    slowest = min(filter(None, (case.typical(f"species.{name}.diffusivity") for name in case.species)), default=np.inf)
    return max(_OF_DIFFUSION * np.sqrt(slowest * min(times)) / case.domain.size, THINNEST)


def first_cells(case: Case) -> dict[str, float]:
    """The thickness of the first cell on each wall that has a layer."""
    debye, diffusion = debye_cell(case), diffusion_cell(case)
    widths = {}
    for name, wall in case.boundary.items():
        is_charged = (
            wall.is_electrode or wall.surface_charge or name in case.charged_by_species
        ) and not wall.has_no_layer
        has_double_layer = is_charged and not case.ions <= wall.concentration.keys()
        is_stepped = any(level != case.species[species].initial for species, level in wall.concentration.items())
        exchanges = wall.reactions or wall.flux or is_stepped
        width = min(debye if has_double_layer else np.inf, diffusion if exchanges else np.inf)
        if np.isfinite(width):
            widths[name] = width
    return widths
