"""What `ghostfem run` prints of a finished sweep: a table of what it measures, and what is read off that curve."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.cli import console
from ghostfem.cli.report import HOW_TO_TIE, as_percent
from ghostfem.results.curves import plateau, rectification
from ghostfem.results.floating import is_floating, liquid_potential
from ghostfem.results.flow_columns import forces, net_flow_rates
from ghostfem.results.readable import Unit, as_text, digits, swept_unit, text_unit, voltage_text
from ghostfem.results.reader import load_solution
from ghostfem.results.round_off import charge_floor, cleaned, least_current, potential_floor
from ghostfem.results.sweep_columns import probed, uptakes
from ghostfem.results.sweeps import SweepSolution, point_folder
from ghostfem.results.voltammetry import has_voltammogram
from ghostfem.results.writer import SUMMARY

_MOST_ROWS = 41
_MOST_ELECTRODES = 3
_MOST_COLUMNS = 9

Column = tuple[str, str, Floats]  # its heading, its kind of unit, and a value for each point


def print_sweep(folder: Path) -> None:
    solution = load_solution(folder)
    assert isinstance(solution, SweepSolution)
    case, summary = solution.case, solution.summary
    key, swept = next(iter(solution.sweep.items()))
    shown = np.arange(0, len(swept), math.ceil(len(swept) / _MOST_ROWS))

    table = _without_round_off(folder, solution)
    columns = [(name, kind, values[shown]) for name, kind, values in _results(solution, table)[:_MOST_COLUMNS]]
    if is_floating(case):
        levels = [liquid_potential(run) if (run := solution.runs[index]) else np.nan for index in shown.tolist()]
        columns.append(("liquid's potential", "potential", cleaned(np.array(levels), potential_floor(case))))
    cells = dict([_cells(key, swept[shown], swept_unit(case, swept, in_text=True), precision=6)])
    for name, kind, values in columns:
        cells |= [_cells(name, values, text_unit(case, kind, np.abs(np.nan_to_num(values)).max()))]
    console.print_table(list(cells), zip(*cells.values(), strict=True))

    if not case.time.steady and any(not name.startswith("largest") for name, _, _ in columns):
        print("But for any largest current, the values are those at the end of each run.")
    if case.time.steady:
        _print_curves(case, table)
    if is_floating(case):
        print(f"No reservoir ties the liquid's potential, so it floats to the values in the last column. {HOW_TO_TIE}")
    error = summary.get("error_estimate")
    estimate = "" if error is None else f" The largest estimated error is {as_percent(error)}."
    done = summary["point_status"].count("completed")
    print(f"Solved {done} of {summary['points']} points in {summary['seconds']['total']:.1f} s.{estimate}")


def _cells(name: str, values: np.ndarray, unit: Unit, precision: int = 4) -> tuple[str, list[str]]:
    heading = f"{name} ({unit.name})" if unit.name else name
    if values.dtype.kind != "f":
        return heading, list(map(str, values))
    return heading, [f"{value / unit.size + 0.0:.{precision}g}" for value in values]


def _without_round_off(folder: Path, solution: SweepSolution) -> dict[str, Floats]:
    """The sweep's table. Each point's currents are judged by its own amounts and errors."""
    case, table, statuses = solution.case, dict(solution.sweep), solution.summary["point_status"]
    least = {column: np.zeros(len(statuses)) for column in ("current", "circuit_current")}
    for index in (index for index, status in enumerate(statuses) if status == "completed"):
        summary = json.loads((folder / point_folder(index, len(statuses)) / SUMMARY).read_bytes())
        row = {column: values[index : index + 1] for column, values in table.items()}
        for column, floors in least.items():
            floors[index] = least_current(case, row, summary, column)
    floors_by_kind: dict[str, float | Floats] = {
        **least,
        "charge": charge_floor(case, table),
        "voltage": potential_floor(case),
    }
    for column, values in table.items():
        if (kind := column.partition(":")[0]) in floors_by_kind:
            table[column] = cleaned(values, floors_by_kind[kind])
    return table


def _results(solution: SweepSolution, table: Mapping[str, Floats]) -> list[Column]:
    """The probes, after the first kind of result that the walls have. With neither, the amounts."""
    case = solution.case
    kinds = (
        list(_of_electrodes(solution, table)),
        [(f"flux of {name} to {wall}", "outflux", values) for wall, name, values in uptakes(case, table)],
        [(f"current:{wall}", "current", table[f"current:{wall}"]) for wall in case.boundary],
    )
    notable = ([column for column in columns if np.nan_to_num(column[2]).any()] for columns in kinds)
    of_walls = next(filter(None, notable), [])
    at_probes = [
        (f"{field} at probe {number}", "potential" if field == "potential" else "concentration", values)
        for number, field, values in probed(case, table)
    ]
    amounts = [(f"mass:{name}", "amount", table[f"mass:{name}"]) for name in case.species]
    held = [(name, kind, table[name]) for name in table if (kind := name.partition(":")[0]) in ("coverage", "tension")]
    flowing = [(f"flow_rate:{wall}", "flow_rate", rate) for wall, rate in net_flow_rates(case, table).items()]
    flowing += [("permeability", "permeability", table["permeability"])] if "permeability" in table else []
    flowing += [(f"force:{wall}:{axis}", "force", force) for (wall, axis), force in forces(case, table).items()]
    return of_walls[: _MOST_ELECTRODES + 1] + at_probes + [*held, *flowing][:_MOST_ELECTRODES] or amounts


def _of_electrodes(solution: SweepSolution, table: Mapping[str, Floats]) -> Iterator[Column]:
    case = solution.case
    for name in [name for name in case.boundary if f"circuit_current:{name}" in table][:_MOST_ELECTRODES]:
        wall = case.boundary[name]
        if wall.circuit_current is not None:
            yield f"voltage:{name}", "potential", table[f"voltage:{name}"]
        elif has_voltammogram(case, name):
            yield f"largest current:{name}", "current", solution.largest_currents(name)
        elif wall.is_blocking:
            yield f"charge:{name}", "charge", table[f"charge:{name}"]
        else:
            yield f"circuit_current:{name}", "current", table[f"circuit_current:{name}"]
    if solution.capacitance is not None:
        yield "dQ/dV", "capacitance", solution.capacitance


def _print_curves(case: Case, table: Mapping[str, Floats]) -> None:
    """The plateau of a polarisation curve, and the rectification of an I-V curve."""
    for name in (name for name in case.boundary if f"voltage:{name}" in table):
        is_solved = np.isfinite(table[f"voltage:{name}"])
        voltages, currents = table[f"voltage:{name}"][is_solved], table[f"circuit_current:{name}"][is_solved]
        if case.boundary[name].reactions and (level := plateau(voltages, currents)):
            print(
                f"At '{name}', the limiting current is {as_text(case, 'current', level.current)}, and the half-wave "
                f"potential is {voltage_text(case, level.half_wave)}."
            )
        both_ways, ratios = rectification(voltages, currents)
        if case.boundary[name].concentration and len(ratios):
            voltage = as_text(case, "potential", both_ways[-1])
            print(f"At '{name}', |I(-V) / I(V)| is {digits(ratios[-1])} for V = {voltage}.")
