"""What `ghostfem run` prints of a finished run: first what was measured, then the walls, the probes and the grid."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.files import load_case
from ghostfem.case.flow import is_flow_alone, open_sides
from ghostfem.case.model import Case
from ghostfem.results.floating import is_floating, liquid_potential
from ghostfem.results.flow_columns import flow_rates, forces
from ghostfem.results.readable import as_text, digits, text_unit, voltage_text
from ghostfem.results.reader import last_history_row, load_solution
from ghostfem.results.round_off import charge_floor, least_current, potential_floor
from ghostfem.results.solution import Solution
from ghostfem.results.sweep_columns import last_probes, neutral_outfluxes, probed
from ghostfem.results.voltammetry import has_voltammogram, read_off
from ghostfem.results.writer import CASE, HISTORY, PROBES, read_table, spectrum_file

_MOST_PROBES = 20
_NOTABLE_DRIFT = 1e-8

HOW_TO_TIE = (
    "Standard potentials count from the liquid's potential, so each electrode reacts by its difference from that. To "
    'state potentials against a reference electrode, give a wall `potential = 0` and `concentration = "initial"`, or '
    "set `physics.migration = false`, which holds the liquid at 0."
)


def print_results(folder: Path, summary: Mapping[str, Any]) -> None:
    """The fields and the whole history are read only if they are needed, since they may be large."""
    case = load_case(folder / CASE)
    errors = summary.get("errors", {})
    if scanned := [wall for wall in case.boundary if has_voltammogram(case, wall)]:
        history = read_table(folder / HISTORY)
        for wall in scanned:
            _print_voltammogram(case, history, wall, errors.get("circuit_current"))
    if case.impedance:
        _print_spectrum(case, read_table(folder / spectrum_file(case)))
    if "porosity" in summary:
        _print_sample(case, summary)
    if "image_resolution" in summary:
        print(summary["image_resolution"])
    row = {column: np.array([value]) for column, value in last_history_row(folder).items()}
    for wall in case.boundary if not is_flow_alone(case) else ():
        _print_wall(case, wall, row, summary)
    if case.physics.viscosity:
        _print_flow(case, row, summary)
    if case.output.probes:
        _print_probes(case, read_table(folder / PROBES))
    if is_floating(case):
        _print_floating(load_solution(folder))
    if any(case.boundary[wall].reactions for wall in scanned):
        _print_reach_of_diffusion(case)
    _print_run(case, summary)


def _print_run(case: Case, summary: Mapping[str, Any]) -> None:
    reached = f"t = {as_text(case, 'time', summary['t'])} in {summary['steps']} steps"
    if case.time.steady:
        reached = f"the steady state in {summary['newton_iterations']} Newton iterations"
    drift = f", mass drift {summary['mass_drift']:.0e}" * (summary["mass_drift"] > _NOTABLE_DRIFT)
    print(f"Reached {reached} and {summary['seconds']['total']:.1f} s ({summary['unknowns']:,} unknowns{drift}).")
    if "error_estimate" in summary:
        grid = "Chose" if "grids_tried" in summary else "Used"
        print(
            f"{grid} {' x '.join(map(str, case.domain.counts))} cells. The estimated error is "
            f"{as_percent(summary['error_estimate'])}, for a tolerance of {100 * (case.domain.tolerance or 0):.2g}%."
        )


def as_percent(error: float) -> str:
    return f"{100 * error:.3g}%" if error >= 0.1 else f"{100 * error:.2g}%" if error >= 1e-6 else "below 0.0001%"


def _print_voltammogram(case: Case, history: Mapping[str, Floats], wall: str, error: float | None) -> None:
    if facts := read_off(case, history, wall, error):
        print(f"The voltammogram at '{wall}' (anodic currents are positive):")
        for name, text in facts.items():
            print(f"  {name:{max(map(len, facts))}}  {text}")


def _print_spectrum(case: Case, table: Mapping[str, Floats]) -> None:
    frequencies, real, imaginary = table.values()
    name, kind = ("modulus", "tension") if case.impedance and case.impedance.wall else ("impedance", "resistance")
    for end in dict.fromkeys([frequencies.argmin(), frequencies.argmax()]):
        size = math.hypot(real[end], imaginary[end])
        unit = text_unit(case, kind, size)
        parts = [part[end] / unit.size if abs(part[end]) > 1e-9 * size else 0.0 for part in (real, imaginary)]
        value = f"({digits(parts[0])} {'-' if parts[1] < 0 else '+'} {digits(abs(parts[1]))}i) {unit.name}"
        print(f"The {name} at {as_text(case, 'frequency', frequencies[end])} is {value.strip()}.")


def _print_sample(case: Case, summary: Mapping[str, Any]) -> None:
    found = [f"Porosity {summary['porosity']:.4g}", f"wall area {summary['wall_area']:.4g}{case.unit('m^2')}"]
    if "effective_conductivity" in summary:
        conductivity = f"{summary['effective_conductivity']:.4g}{case.unit('S/m')}"
        found.append(f"effective conductivity {conductivity} ({summary['relative_conductivity']:.4g} of the liquid's)")
    for name, value in summary.get("effective_diffusivity", {}).items():
        found.append(f"effective diffusivity of '{name}' {value:.4g}{case.unit('m^2/s')}")
    if "tortuosity_factor" in summary:
        found.append(f"tortuosity factor {summary['tortuosity_factor']:.4g}")
    print(", ".join(found) + ".")
    if "pores" in summary:
        print(summary["pores"])


def _print_wall(case: Case, wall: str, row: Mapping[str, Floats], summary: Mapping[str, Any]) -> None:
    """An electrode has one current, which is its circuit's. What is only round-off is left out."""
    given, errors = case.boundary[wall], summary.get("errors_at_end") or summary.get("errors", {})

    def measured(column: str, kind: str, floor: float) -> str:
        value = row[f"{column}:{wall}"][0]
        return as_text(case, kind, value, errors.get(column)) if abs(value) > floor else ""

    found = []
    if f"circuit_current:{wall}" in row:
        current = measured("circuit_current", "current", least_current(case, row, summary, "circuit_current"))
        voltage = measured("voltage", "potential", potential_floor(case)) or f"0{case.unit('V')}"
        sense = "anodic is positive" if given.reactions else "into the liquid"
        found.append(f"current {current} ({sense}) at {voltage}" if current else f"no current at {voltage}")
    elif current := measured("current", "current", least_current(case, row, summary, "current")):
        found.append(f"ion current {current} (out of the liquid)")
    if case.ions.isdisjoint(given.concentration) and (charge := measured("charge", "charge", charge_floor(case, row))):
        found.append(f"charge {charge}")
    for name, (flux,) in neutral_outfluxes(case, row, wall).items():
        rate = as_text(case, "outflux", abs(flux), errors.get(f"outflux of '{name}'"))
        found.append(f"flux of '{name}' {rate} ({'out of' if flux > 0 else 'into'} the liquid)")
    for name in given.species:
        coverage = row[f"coverage:{wall}:{name}"][0]
        found.append(f"coverage of '{name}' {as_text(case, 'coverage', coverage, errors.get(f'coverage of {name!r}'))}")
    if given.surface_tension is not None:
        found.append(f"surface tension {measured('tension', 'tension', -1)}")
    when = "" if case.time.steady else ", at the end"
    print(f"At '{wall}'{when}: {', '.join(found) or 'no current and no flux'}.")

    if wall in case.thin_walls:
        zeta = f"is {measured('zeta', 'potential', potential_floor(case)) or 0}"
        zeta = "has no finite value" if math.isnan(row[f"zeta:{wall}"][0]) else zeta
        print(f"  Its double layer is thin, and its zeta potential {zeta}. Fields and probes lie outside that layer.")
    elif "grids_tried" in summary and given.double_layer == "resolved":
        print("  Its double layer is resolved.")


def _print_flow(case: Case, row: Mapping[str, Floats], summary: Mapping[str, Any]) -> None:
    errors = summary.get("errors_at_end") or summary.get("errors", {})
    when = "" if case.time.steady else ", at the end"
    rates = flow_rates(case, row)
    for wall, (rate,) in list(rates.items())[:_MOST_PROBES]:
        size = as_text(case, "flow_rate", abs(rate), errors.get("flow_rate"))
        print(f"The liquid {'leaves' if rate > 0 else 'enters'} through '{wall}' at {size}{when}.")
    if not rates:
        closed = "The cell is closed, since no side has a `pressure`, so the liquid can only circulate."
        print(f"No liquid enters or leaves{when}." if open_sides(case) else closed)
    for (wall, axis), (force,) in list(forces(case, row).items())[:_MOST_PROBES]:
        print(f"The force on '{wall}' along {axis} is {as_text(case, 'force', force, errors.get('force'))}{when}.")
    if "permeability" in summary:
        print(
            f"The permeability is {as_text(case, 'permeability', summary['permeability'], errors.get('permeability'))}."
        )


def _print_probes(case: Case, probes: Mapping[str, Floats]) -> None:
    last = {column: np.array([value]) for column, value in last_probes(case, probes).items()}
    readings: dict[int, list[str]] = {}
    for number, field, (value,) in probed(case, last):
        if np.isfinite(value):  # a solid has no species
            kind = "potential" if field == "potential" else "concentration"
            readings.setdefault(number, []).append(f"{field} {as_text(case, kind, value)}")
    when = "" if case.time.steady else ", at the end"
    for number, texts in list(readings.items())[:_MOST_PROBES]:
        place = ", ".join(as_text(case, "length", coordinate) for coordinate in case.output.probes[number - 1])
        print(f"Probe {number} at ({place}){when}: {', '.join(texts)}.")
    if len(readings) > _MOST_PROBES:
        print(f"The other {len(readings) - _MOST_PROBES} probes are in probes.csv.")


def _print_floating(solution: Solution) -> None:
    case, level = solution.case, liquid_potential(solution)
    if math.isnan(level):
        return
    against = [
        f"'{name}' is at {voltage_text(case, solution.history[f'voltage:{name}'][-1] - level)}"
        for name, wall in case.boundary.items()
        if wall.is_electrode and wall.reactions
    ]
    print(
        f"No reservoir ties the liquid's potential, so it floats to {voltage_text(case, level)}. Against it, "
        f"{' and '.join(against[:_MOST_PROBES])}. {HOW_TO_TIE}"
    )


def _print_reach_of_diffusion(case: Case) -> None:
    """It is no warning, since a thin-layer cell is meant to be so."""
    slowest = min(filter(None, (case.typical(f"species.{name}.diffusivity") for name in case.species)), default=0)
    needed = 2 * math.sqrt(slowest * case.time.final)
    if needed > case.domain.size and not case.physics.has_flow:
        print(
            "Diffusion crosses the whole box in this time, so its far side shapes the curve. For an open cell, make it "
            f"{as_text(case, 'length', float(f'{3 * needed:.2g}'))} long."
        )
