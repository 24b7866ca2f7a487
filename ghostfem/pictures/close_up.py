"""The picture of the place where the grid is refined, with scales taken from what is in view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.errors import CaseError
from ghostfem.pictures import colours
from ghostfem.pictures.curves import fields_along
from ghostfem.pictures.distance_axis import DistanceAxis
from ghostfem.pictures.fields import is_blank, panels_for, plain_scale
from ghostfem.pictures.labels import typeset
from ghostfem.pictures.lines import main_line
from ghostfem.pictures.painter import Painter
from ghostfem.pictures.places import live_axes, refined_place, refined_window
from ghostfem.pictures.sections import Section, sections_of
from ghostfem.pictures.streamlines import draw_streamlines
from ghostfem.pictures.style import moment_label
from ghostfem.pictures.thin_layers import with_layers
from ghostfem.results.names import current_density_name
from ghostfem.results.round_off import current_density_floor, field_floor, has_a_field, is_flat
from ghostfem.results.solution import Solution

_WEAKEST_CURRENT = 1e-3  # on the colour scale, as a share of the strongest
_NOTABLE_CHANGE = 1e-4  # from the concentration at the start


@dataclass(frozen=True, eq=False)
class _Panel:
    """A field (the solution's points,) to paint, and the name of a vector field to trace over it."""

    title: str
    field: Floats
    scale: colours.Scale
    streamlines: str | None = None


def close_up(solution: Solution) -> Figure:
    """The refined place at the last saved time: concentrations, charge, potential and any current."""
    window = refined_window(solution)
    t = solution.times[-1]
    if len(live_axes(solution)) == 1:
        line = with_layers(main_line(solution))
        low, high = window.low[line.axis], window.high[line.axis]
        return fields_along(line, DistanceAxis(solution.case, line.axis, low, high, gaps=tuple(line.gaps())), t)

    sections = sections_of(solution, window, refined_place(solution).middle)
    wanted = _concentrations(solution, sections)
    if has_a_field(solution.case):
        wanted += [*_electrostatics(solution, sections), *_current(solution, sections)]
    figure, rows = panels_for(sections, len(wanted))
    for section, row in zip(sections, rows, strict=True):
        with Painter(section) as painter:
            for axes, panel in zip(row, wanted, strict=True):
                painter.paint(axes, panel.field, panel.scale, panel.title)
                if panel.streamlines:
                    draw_streamlines(axes, solution, section, panel.streamlines)
    figure.suptitle(moment_label(solution, t))
    return figure


def _in_view(sections: Sequence[Section], field: Floats) -> Floats:
    return np.concatenate([section.in_view(field) for section in sections])


def _concentrations(solution: Solution, sections: Sequence[Section]) -> list[_Panel]:
    """Each species, and the sum of the ions, which shows where the salt as a whole gathers or drains."""
    case = solution.case
    start = solution.fields(solution.times[0])
    end = solution.fields()
    groups = [(typeset(case, name), [name]) for name in case.species]
    ions = [name for name in case.species if name in case.ions]
    if len(ions) > 1:
        groups.append(("all ions", ions))
    found = []
    for title, names in groups:
        initial = np.sum([start[name] for name in names], axis=0)
        field = np.sum([end[name] for name in names], axis=0)
        found.append(_concentration(case, title, field, _in_view(sections, field), _in_view(sections, initial)))
    return found


def _concentration(case: Case, title: str, field: Floats, values: Floats, initial: Floats) -> _Panel:
    """`values` and `initial` are those in view."""
    bulk = float(initial[0])
    if is_flat(initial) and bulk > 0 and values.min() > 0 and np.abs(values / bulk - 1).max() > _NOTABLE_CHANGE:
        return _Panel(title, field, colours.about_bulk(case, values, bulk))
    if colours.spans_decades(values):
        return _Panel(title, field, colours.logarithmic(case, "concentration", values))
    return _Panel(title, field, colours.linear(case, "concentration", values))


def _electrostatics(solution: Solution, sections: Sequence[Section]) -> list[_Panel]:
    case = solution.case
    visible = {name: _in_view(sections, field) for name, field in solution.fields().items()}
    charge_scale = colours.signed(
        case,
        "charge_density",
        visible["charge_density"],
        field_floor(case, "charge_density", visible),
        in_decades=any(colours.spans_decades(visible[name]) for name in case.species),
    )
    potential_scale = plain_scale(case, "potential", visible["potential"], field_floor(case, "potential", visible))
    charge = _Panel("charge density", solution.field("charge_density"), charge_scale)
    potential = _Panel("potential", solution.field("potential"), potential_scale)
    return [potential] if is_blank(case, "charge_density", visible) else [charge, potential]


def _current(solution: Solution, sections: Sequence[Section]) -> list[_Panel]:
    """Nothing if no current flows, or if the results hold no vector fields."""
    case = solution.case
    name = current_density_name(case)
    try:
        strength = np.linalg.norm(solution.field(name), axis=1)
    except CaseError:
        return []
    values = _in_view(sections, strength)
    if values.max() <= current_density_floor(case, solution.fields(), sections[0].window.extent.max()):
        return []
    if values.max() > colours.DECADES * values.min():
        scale = colours.logarithmic(case, "current_density", values, _WEAKEST_CURRENT)
    else:
        scale = colours.linear(case, "current_density", values)
    return [_Panel("current density", strength, scale, streamlines=name)]
