"""What an instrument would record, from both solvers: a spectrum, a sweep's curve, or the walls' histories."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.pictures.style import chart_grid
from ghostfem.results.readable import Unit, literal
from ghostfem.results.solution import Solution
from ghostfem.results.sweeps import SweepSolution

_MOST_CHARTS = 6
_UNITS = {"charge": "C", "circuit_current": "A", "current": "A"}
Curve = tuple[Floats, Floats]
Table = Mapping[str, np.ndarray]


def compared_curves(ghost: Solution, reference: Solution) -> Figure | None:
    """None for a single steady state, and for a case whose walls record nothing."""
    case = ghost.case
    if isinstance(ghost, SweepSolution) and isinstance(reference, SweepSolution):
        tables: list[Table] = [ghost.sweep, reference.sweep]
        along = label = next(iter(ghost.sweep))
    elif case.impedance:
        return _spectra(ghost, reference)
    elif case.time.steady:
        return None
    else:
        tables = [{name: values[1:] for name, values in one.history.items()} for one in (ghost, reference)]
        along, label = "t", _with_unit("t", case.unit("s"))
    columns = _telling_columns(ghost, *tables)[:_MOST_CHARTS]
    if not columns:
        return None
    figure, charts = chart_grid(len(columns))
    for chart, column in zip(charts, columns, strict=True):
        kind, _, wall = column.partition(":")
        is_scanned = along == "t" and kind == "circuit_current" and case.boundary[wall].waveform
        across = f"voltage:{wall}" if is_scanned and all(f"voltage:{wall}" in table for table in tables) else along
        _draw(chart, *((table[across], table[column]) for table in tables))
        chart.set_xlabel(literal(label if across == along else _with_unit(across, case.unit("V"))))
        chart.set_title(literal(_with_unit(column, case.unit(_UNITS[kind], integral=True))))
        if across == "t" and not case.time.step and not case.boundary[wall].waveform:
            chart.set_xscale("log")
            chart.set_xlim(left=ghost.times[1] / 100)
    charts[0].legend()
    return figure


def _telling_columns(ghost: Solution, ours: Table, theirs: Table) -> list[str]:
    """The currents that walls pass, and the charges of electrodes that are no reservoirs."""
    case, columns = ghost.case, []
    for name, wall in case.boundary.items():
        if not (wall.is_blocking and case.time.steady):
            columns.append(f"circuit_current:{name}" if f"circuit_current:{name}" in theirs else f"current:{name}")
        if wall.is_electrode and not wall.concentration:
            columns.append(f"charge:{name}")
    is_closed_off = case.time.steady and sum(not wall.is_blocking for wall in case.boundary.values()) < 2
    present = [column for column in columns if column in ours and ours[column].any()]
    return [column for column in present if column.startswith("charge") or not is_closed_off]


def _spectra(ghost: Solution, reference: Solution) -> Figure:
    case, (figure, (modulus, phase)) = ghost.case, chart_grid(2)
    spectra = [(np.asarray(one.frequencies), np.asarray(one.impedance)) for one in (ghost, reference)]
    _draw(modulus, *((frequencies, np.abs(impedance)) for frequencies, impedance in spectra))
    _draw(phase, *((frequencies, -np.angle(impedance, deg=True)) for frequencies, impedance in spectra))
    modulus.set(yscale="log", title=_with_unit("|Z|", case.unit(("Ω", "Ω m", "Ω m²")[case.domain.extent_left_out])))
    phase.set(title="minus the phase (°)")
    for chart in (modulus, phase):
        chart.set(xscale="log", xlabel=_with_unit("frequency", case.unit("Hz")))
    modulus.legend()
    return figure


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({Unit(unit.strip()).typeset})" if unit else name


def _draw(chart: Axes, ours: Curve, theirs: Curve) -> None:
    chart.plot(*ours, label="ghost-FEM")
    chart.plot(*theirs, "o", markersize=4, fillstyle="none", markevery=1 + len(theirs[0]) // 80, label="FEniCSx")
