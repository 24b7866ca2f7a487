"""The results that the tolerance holds for: those that `domain.tolerance_for` names, or else what the case measures.

A name is a column of the history, or the start of several up to a colon, or "all", "probes" or "impedance".
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ghostfem.case.flow import flow_columns
from ghostfem.errors import CaseError, suggest

if TYPE_CHECKING:
    from ghostfem.case.model import Case

ALL, PROBES, IMPEDANCE = "all", "probes", "impedance"
ALWAYS = ("coverage", "tension", "flow_rate", "force", "permeability")  # these kinds are judged, whatever else is


def judged_results(case: "Case") -> tuple[str, ...]:
    """Of a single run."""
    return case.domain.tolerance_for or tuple(_measured(case)) or _through_a_sample(case) or (ALL,)


def judged_in_a_sweep(case: "Case", driven: str | None) -> tuple[str, ...]:
    """Of one point of a sweep. `driven` is the wall whose steady potential or current the sweep changes, if any."""
    is_a_curve_itself = case.impedance or any(wall.waveform for wall in case.boundary.values())
    if case.domain.tolerance_for or is_a_curve_itself or not case.time.steady:
        return judged_results(case)
    if driven:
        curve = [f"charge:{driven}" if _only_charges(case, driven) else _response_of(case, driven)]
    else:
        electrodes = [name for name, wall in case.boundary.items() if wall.is_electrode]
        curve = [f"charge:{name}" if _only_charges(case, name) else _response_of(case, name) for name in electrodes]
        neutral = [name for name in case.species if name not in case.ions]
        passing = [name for name, wall in case.boundary.items() if not wall.is_blocking]
        curve += [f"outflux:{wall}:{name}" for wall in passing for name in neutral]
    return (*curve, *_measured(case)) or (ALL,)


def _only_charges(case: "Case", name: str) -> bool:
    return case.boundary[name].is_blocking and case.boundary[name].potential is not None


def _response_of(case: "Case", name: str) -> str:
    return f"circuit_current:{name}" if case.boundary[name].potential is not None else f"voltage:{name}"


def _measured(case: "Case") -> Iterator[str]:
    yield from (_response_of(case, name) for name, wall in case.boundary.items() if wall.waveform)
    if case.impedance:
        yield IMPEDANCE
    if any(case.boundary[name].species for name in case.moving_shapes if name in case.boundary):
        yield from ALWAYS
    if case.output.probes:
        yield PROBES


def _through_a_sample(case: "Case") -> tuple[str, ...]:
    """What passes through a tomogram is what one measures. Its walls' area, and so their charge, is far less sure."""
    passing = [wall for wall in case.boundary.values() if wall.concentration]
    is_sample = case.domain.is_tomogram and case.time.steady and len(passing) > 1
    return ("circuit_current", "current", "reaction_current", "outflux") if is_sample else ()


def judges_only_currents(case: "Case") -> bool:
    """Or the voltages that set currents need."""
    kinds = ("circuit_current", "current", "reaction_current", "voltage")
    if case.physics.viscosity or any(wall.species for wall in case.boundary.values()):  # see ALWAYS
        return False
    return all(is_named(name, kinds) for name in judged_results(case))


def is_named(column: str, names: Sequence[str]) -> bool:
    return any(column == name or column.startswith(name + ":") for name in names)


def check_tolerance_for(case: "Case") -> None:
    """Each name must stand for some result of the case."""
    if not case.domain.tolerance_for:
        return
    parts = [*_columns(case), [ALL], *[[PROBES]] * bool(case.output.probes), *[[IMPEDANCE]] * bool(case.impedance)]
    known = dict.fromkeys(":".join(one[:count]) for one in parts for count in range(1, len(one) + 1))
    for name in case.domain.tolerance_for:
        if name not in known:
            raise CaseError(f"this case has no result {name!r:.80}; {suggest(name, known)}", "domain.tolerance_for")


def _columns(case: "Case") -> Iterator[list[str]]:
    """Those that have an error, each split at its colons."""
    yield ["energy"]
    yield from flow_columns(case)
    yield from [["permeability"]] * bool(case.physics.viscosity)
    yield from (["mass", name] for name in case.species)
    for name, wall in case.boundary.items():
        kinds = ["charge", "current", *["circuit_current", "voltage"] * wall.is_electrode]
        yield from ([kind, name] for kind in [*kinds, *["zeta"] * (name in case.screened_walls)])
        yield from (["outflux", name, species] for species in case.species)
        yield from (["reaction_current", name, reaction] for reaction in wall.reactions)
        yield from (column for species in wall.species for column in (["coverage", name, species], ["mass", species]))
        yield from [["tension", name]] * (wall.surface_tension is not None)
