"""What `ghostfem run` prints of a finished run's results."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ghostfem.case.files import load_case
from ghostfem.case.model import Case
from ghostfem.cli import console

_MOST_ROWS = 41
_MOST_ELECTRODES = 3


def print_results(folder: Path, summary: Mapping[str, Any]) -> None:
    """The grid if it was chosen, and each wall's last charge and current."""
    from ghostfem.results.reader import last_history_row
    from ghostfem.results.writer import CASE

    case = load_case(folder / CASE)
    if "error_estimate" in summary:
        grid = "Chose" if "grids_tried" in summary else "Used"
        print(
            f"{grid} {' x '.join(map(str, case.domain.counts))} cells. The estimated error is "
            f"{100 * summary['error_estimate']:.2g}%, for a tolerance of {100 * (case.domain.tolerance or 0):.2g}%."
        )
    row = last_history_row(folder) if case.boundary else {}
    for wall in case.boundary:
        _print_wall(case, wall, row, summary)
    if "porosity" in summary:
        _print_sample(case, summary)
    if case.impedance or any(wall.waveform for wall in case.boundary.values()):
        _print_measured(folder)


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


def _print_measured(folder: Path) -> None:
    """The ends of a spectrum, or a voltammogram's last peaks."""
    from ghostfem.results.curves import largest_current, peaks
    from ghostfem.results.reader import load_solution

    solution = load_solution(folder)
    case, history = solution.case, solution.history
    if solution.frequencies is not None and solution.impedance is not None:
        ohms = case.unit("ohm" + ("", " m", " m^2")[case.domain.extent_left_out])
        for end in dict.fromkeys([solution.frequencies.argmin(), solution.frequencies.argmax()]):
            value = f"{solution.impedance[end]:.5g}".replace("j", "i")
            print(f"The impedance at {solution.frequencies[end]:g}{case.unit('Hz')} is {value}{ohms}.")
    for name in (name for name, wall in case.boundary.items() if wall.waveform and wall.potential):
        curve = history[f"voltage:{name}"], history[f"circuit_current:{name}"]
        found = [("peaks at", peak) for peak in peaks(*curve)[-2:]]
        if not found and case.boundary[name].is_scanned:
            found = [("has no peak, and reaches", largest_current(*curve))]
        for verb, peak in found:
            print(
                f"At '{name}' the current {verb} {peak.current:.5g}{case.unit('A', integral=True)}, "
                f"at {peak.voltage:.4f}{case.unit('V')}."
            )
    if any(wall.is_scanned and wall.reactions for wall in case.boundary.values()):
        _print_reach_of_diffusion(case)


def _print_reach_of_diffusion(case: Case) -> None:
    """It is no warning, since a thin-layer cell is meant to be so."""
    slowest = min((case.typical(f"species.{name}.diffusivity") for name in case.species), default=0)
    needed = 2 * math.sqrt(slowest * case.time.final)
    if needed > case.domain.size and not case.physics.velocity:
        print(
            "Diffusion crosses the whole box in this time, so its far side shapes the curve. For an open cell, make it "
            f"{3 * needed:.2g}{case.unit('m')} long."
        )


def print_sweep(folder: Path) -> None:
    """The totals, and for some of the points, each electrode's current or charge."""
    from ghostfem.results.curves import rectification
    from ghostfem.results.reader import load_solution
    from ghostfem.results.sweeps import SweepSolution

    solution = load_solution(folder)
    assert isinstance(solution, SweepSolution)
    case, summary, table = solution.case, solution.summary, solution.sweep
    estimate = (
        f" The largest estimated error is {100 * summary['error_estimate']:.2g}%."
        if "error_estimate" in summary
        else ""
    )
    done = summary["point_status"].count("completed")
    print(f"Solved {done} of {summary['points']} points in {summary['seconds']['total']:.1f} s.{estimate}")

    shown = dict(list(table.items())[:1])
    electrodes = [name for name in case.boundary if f"circuit_current:{name}" in table]
    for name in electrodes[:_MOST_ELECTRODES]:
        kind, unit = ("charge", "C") if case.boundary[name].is_blocking else ("circuit_current", "A")
        if case.boundary[name].circuit_current is not None:
            shown[f"voltage:{name}{case.unit('V')}"] = table[f"voltage:{name}"]
        elif case.boundary[name].is_scanned:
            shown[f"largest current:{name}{case.unit('A', integral=True)}"] = solution.largest_currents(name)
        else:
            shown[f"{kind}:{name}{case.unit(unit, integral=True)}"] = table[f"{kind}:{name}"]
    if solution.capacitance is not None:
        shown[f"dQ/dV{case.unit('F', integral=True)}"] = solution.capacitance
    rows = [
        [f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in zip(*shown.values(), strict=True)
    ]
    if not case.time.steady and any(not case.boundary[name].is_scanned for name in electrodes):
        print("Voltages, charges and circuit currents are those at the end of each run.")
    console.print_table(list(shown), rows[:: math.ceil(len(rows) / _MOST_ROWS)])
    for name in (name for name in electrodes if case.boundary[name].concentration and case.time.steady):
        voltages, ratios = rectification(table[f"voltage:{name}"], table[f"circuit_current:{name}"])
        if len(ratios):
            print(f"At '{name}', |I(-V) / I(V)| is {ratios[-1]:.4g} for V = {voltages[-1]:g}{case.unit('V')}.")


def _print_wall(case: Case, wall: str, row: Mapping[str, float], summary: Mapping[str, Any]) -> None:
    def measured(kind: str, unit: str) -> str:
        error = summary.get("errors", {}).get(kind)
        value = row[f"{kind}:{wall}"]
        return f"{value:.5g}{f' +/- {error:.1g}' if error and value else ''}{unit}"

    charge = measured("charge", case.unit("C", integral=True))
    current = measured("current", case.unit("A", integral=True))
    print(f"At '{wall}': charge {charge}, ion current out of the liquid {current}.")
    given = case.boundary[wall]
    if f"voltage:{wall}" in row and (given.reactions or given.circuit_current is not None or given.resistance):
        fed = measured("circuit_current", case.unit("A", integral=True))
        print(f"  The circuit feeds it {fed} (anodic is positive), at {measured('voltage', case.unit('V'))}.")
    if wall in case.thin_walls:
        value = "has no finite value" if math.isnan(row[f"zeta:{wall}"]) else f"is {measured('zeta', case.unit('V'))}"
        print(f"  Its double layer is thin, and its zeta potential {value}. Fields and probes lie outside that layer.")
    elif "grids_tried" in summary and case.boundary[wall].double_layer == "resolved":
        print("  Its double layer is resolved.")
