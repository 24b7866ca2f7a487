"""Each measured file as an experiment: how the case is driven as the instrument was, and what is read off its run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghostfem.arrays import Bools, Floats, Numbers
from ghostfem.case import units
from ghostfem.case.fit import FitData
from ghostfem.case.measurements import MAX_FREQUENCIES
from ghostfem.case.model import Case
from ghostfem.case.points import driven_wall, sweep_points
from ghostfem.case.readers.drive import drive_of
from ghostfem.case.readers.measurement import Measurement, read_measurement
from ghostfem.case.values import to_number
from ghostfem.case.waveforms import recorded_corners
from ghostfem.errors import CaseError, suggest
from ghostfem.results.samples import samples_of
from ghostfem.results.solution import Solution

_MOST_STEADY_STATES = 33  # A curve with more potentials than this is interpolated.
_UNITS = {"time": "s", "potential": "V", "frequency": "Hz"}


@dataclass(frozen=True, eq=False)
class Experiment:
    """One file. Arrays have an entry for each of its rows.

    Attributes:
        quantity: What was measured: "current", "potential" or "impedance".
        axes: What it was measured against: "time", "potential" or "frequency". The first is that which decides.
        is_used: Which rows count.
        runs: The changes to the case for each run that the experiment takes.
        read: From those runs' solutions to the model's values.
    """

    name: str
    quantity: str
    values: Numbers
    axes: Mapping[str, Floats]
    runs: Sequence[Mapping[str, Any]]
    read: Callable[[Sequence[Solution]], Numbers]
    is_used: Bools | bool = True
    weight: float = 1.0
    warnings: Sequence[str] = ()

    @property
    def used(self) -> Numbers:
        return self.values[self.is_used].ravel()


def experiments_of(case: Case) -> list[Experiment]:
    assert case.fit
    wall = _electrode(case)
    found = []
    for data in case.fit.data:
        try:
            found.append(_experiment(case.with_changes(data.set), wall, data))
        except CaseError as error:
            reason = str(error).removeprefix("file: ")
            raise CaseError(reason if data.file.name in reason else f"{data.file.name}: {reason}", "fit.data") from None
    return found


def _electrode(case: Case) -> str:
    """The one that the case names, or else the only one that it drives, or that reacts, or that there is."""
    assert case.fit
    walls = {name: wall for name, wall in case.boundary.items() if wall.is_electrode}
    if not walls:
        raise CaseError("no wall has a potential. Give the electrode one, which the files then replace", "fit")
    if case.fit.electrode:
        named = [name for name in walls if name.lower() == case.fit.electrode.strip().lower()]
        if not named:
            raise CaseError(f"is no wall with a potential; {suggest(case.fit.electrode, walls)}", "fit.electrode")
        return named[0]
    for candidates in (
        [case.impedance.target] if case.impedance else [],
        [name for name in [driven_wall(sweep_points(case)) if case.sweep else None] if name],
        [name for name, wall in walls.items() if wall.waveform or wall.circuit_current is not None],
        [name for name, wall in walls.items() if wall.reactions],
        [name for name, wall in walls.items() if wall.is_blocking],
        [name for name, wall in walls.items() if wall.potential],
        list(walls),
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise CaseError(f"is required, since several walls could be meant; choose from {', '.join(walls)}", "fit.electrode")


def _experiment(case: Case, wall: str, data: FitData) -> Experiment:
    found = read_measurement(data.file, data.columns, sheet=data.sheet)
    waveform = case.boundary[wall].waveform
    if found.current is not None:
        found = replace(found, current=data.sign * found.current * _extent(case, found, "current"))
    if found.impedance is not None:
        experiment = _spectrum(case, wall, found)
    elif case.boundary[wall].circuit_current is not None:
        experiment = _under_a_set_current(case, wall, found)
    elif found.current is None:
        raise CaseError("it has no currents and no impedances; name them with `columns`")
    elif found.is_pulsed or (waveform and (waveform.square_wave or waveform.pulse)):
        experiment = _sampled(case, wall, found)
    elif case.sweep and not data.scan_rate and driven_wall(sweep_points(case)) == wall:
        experiment = _steady_curve(case, wall, found)
    else:
        experiment = _in_time(case, wall, found, data.scan_rate)
    is_used = experiment.is_used & np.isfinite(experiment.values) & _within(data.range, experiment.axes)
    if is_used.sum() < 2 or not experiment.values[is_used].any():
        raise CaseError("it has no values to fit" + " within its `range`" * bool(data.range))
    whole = {"sweep": None, "impedance": None, "output": None, "fit": None}
    runs = [{**data.set, **whole, **changes} for changes in experiment.runs]
    name = data.file.name + f" ({data.sheet})" * bool(data.sheet)
    return replace(experiment, name=name, runs=runs, is_used=is_used, weight=data.weight, warnings=found.warnings)


def _extent(case: Case, found: Measurement, quantity: str) -> float:
    """What turns a file's current into the case's. A heading with no unit is taken to have the case's."""
    unit, ours = found.units.get(quantity), case.unit("A", integral=True).strip()
    if not unit or not ours:
        return 1.0
    is_total = unit.lower() in ("a", "ohm")
    if is_total == (ours == "A") and ours != "A/m":
        return 1.0
    if not is_total and case.domain.area:
        return case.domain.area
    remedy = "give the electrode's domain.area" if is_total and ours == "A/m^2" else "convert it"
    raise CaseError(f"its {quantity} is in {unit}, and the case's currents are in {ours}; {remedy}")


def _within(ends: Sequence[Any] | None, axes: Mapping[str, Floats]) -> Bools | bool:
    """A range with no unit is of the first axis."""
    if not ends:
        return True
    low, high = (to_number(end, None) for end in ends)
    powers = {end.powers for end in (low, high) if isinstance(end, units.Quantity)}
    for name, values in axes.items():
        if powers <= {units.powers_of(_UNITS[name])}:
            return (values >= low) & (values <= high)
    raise CaseError(f"its `range` must be of the {' or the '.join(axes)}")


def _spectrum(case: Case, wall: str, found: Measurement) -> Experiment:
    """About the case's own steady potential."""
    assert found.frequencies is not None and found.impedance is not None
    if case.boundary[wall].waveform:
        raise CaseError(
            f'a spectrum needs a steady potential; give this file set = {{ "boundary.{wall}.potential" = .. }}'
        )
    frequencies, rows = np.unique(found.frequencies, return_inverse=True)
    if len(frequencies) > MAX_FREQUENCIES:
        raise CaseError(f"it has {len(frequencies):,} frequencies; the limit is {MAX_FREQUENCIES:,}")
    changes = {"time.end": "steady", "impedance": {"electrode": wall, "frequencies": frequencies.tolist()}}
    changes |= {"domain.tolerance_for": "impedance"}

    def read(solutions: Sequence[Solution]) -> Numbers:
        return np.asarray(solutions[0].impedance)[rows]

    values = found.impedance / _extent(case, found, "impedance")
    return Experiment("", "impedance", values, {"frequency": found.frequencies}, [changes], read, values != 0)


def _steady_curve(case: Case, wall: str, found: Measurement) -> Experiment:
    assert case.sweep and found.current is not None
    if found.potential is None:
        raise CaseError("the case sweeps a potential, and this file has none")
    potentials, column = found.potential, f"circuit_current:{wall}"
    solved = np.unique(potentials)
    if len(solved) > _MOST_STEADY_STATES:
        count = max(_MOST_STEADY_STATES // 2, round(np.ptp(solved) / case.physics.thermal_voltage / 0.75))
        solved = np.linspace(solved[0], solved[-1], min(count, 2 * _MOST_STEADY_STATES))
    changes = {"time.end": "steady", "domain.tolerance_for": column}
    unit = case.unit("V")
    runs = [changes | {case.sweep.key: f"{value!r}{unit}" if unit else value} for value in solved.tolist()]

    def read(solutions: Sequence[Solution]) -> Numbers:
        from scipy.interpolate import make_interp_spline

        currents = [solution.history[column][-1] for solution in solutions]
        return make_interp_spline(solved, currents, k=min(3, len(solved) - 1))(potentials)

    return Experiment("", "current", found.current, {"potential": potentials}, runs, read)


def _sampled(case: Case, wall: str, found: Measurement) -> Experiment:
    """A file has the samples of pulses, and not the pulses. So those are the case's."""
    waveform, potentials = case.boundary[wall].waveform, found.potential
    assert found.current is not None
    if not (waveform and waveform.treads and waveform.step) or potentials is None:
        raise CaseError("for the samples of a pulse technique, the file needs potentials and the case that technique")
    treads = waveform.treads.potentials
    if np.abs(np.diff(np.sign(np.diff(treads)))).any():
        raise CaseError("a pulsed scan that turns back cannot be fitted; give each direction a file of its own")
    order = np.argsort(treads)

    def read(solutions: Sequence[Solution]) -> Numbers:
        samples = samples_of(solutions[0].case, solutions[0].history, wall)
        assert samples
        return np.interp(potentials, treads[order], samples.get("net_current", samples.get("current", treads))[order])

    is_covered = np.abs(potentials - np.clip(potentials, treads.min(), treads.max())) < waveform.step / 2
    changes = {"domain.tolerance_for": f"circuit_current:{wall}"}
    return Experiment("", "current", found.current, {"potential": potentials}, [changes], read, is_covered)


def _in_time(case: Case, wall: str, found: Measurement, scan_rate: float | None) -> Experiment:
    """A scan or a transient. A file of times and currents alone leaves the case its own potential."""
    assert found.current is not None
    changes: dict[str, Any] = {}
    times = found.time
    if found.potential is not None:
        try:
            drive, times = drive_of(found, "potential", scan_rate)
        except ValueError as error:
            raise CaseError(str(error)) from None
        corners = recorded_corners(drive, "potential")
        changes[f"boundary.{wall}.potential"] = {"times": corners.times.tolist(), "values": corners.values.tolist()}
    if times is None:
        raise CaseError("it has neither times nor potentials")
    axes = {"time": times} | ({} if found.potential is None else {"potential": found.potential})
    is_a_scan = found.potential is not None and np.median(np.abs(np.diff(found.potential))) > 0
    return _along(times, f"circuit_current:{wall}", changes, "current", found.current, axes, is_a_scan=bool(is_a_scan))


def _under_a_set_current(case: Case, wall: str, found: Measurement) -> Experiment:
    if found.time is None or found.potential is None:
        raise CaseError(f"'{wall}' has a set current, so the file needs times and potentials")
    changes = {}
    if found.current is not None:
        try:
            corners = recorded_corners(drive_of(found, "current", None)[0], "current")
        except ValueError as error:
            raise CaseError(str(error)) from None
        changes[f"boundary.{wall}.circuit_current"] = {
            "times": corners.times.tolist(),
            "values": corners.values.tolist(),
        }
    return _along(found.time, f"voltage:{wall}", changes, "potential", found.potential, {"time": found.time})


def _along(
    times: Floats,
    column: str,
    changes: dict[str, Any],
    quantity: str,
    values: Floats,
    axes: Mapping[str, Floats],
    *,
    is_a_scan: bool = False,
) -> Experiment:
    """The instant of a sudden start has no value. After a step the first sample is saved, so that it is judged."""
    if not times.max() > 0:
        raise CaseError("none of its times is above 0")
    changes = changes | {"time.end": float(times.max()), "domain.tolerance_for": column}
    if not is_a_scan:
        changes["output"] = {"times": [float(times[times > 0].min())]}

    def read(solutions: Sequence[Solution]) -> Numbers:
        return np.interp(times, solutions[0].history["t"], solutions[0].history[column])

    return Experiment("", quantity, values, axes, [changes], read, times > 0)
