"""Pictures of whole fields: one saved time, all of them as an animation, and two solvers side by side."""

import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures import colours, curves
from ghostfem.pictures.distance_axis import distance_axis
from ghostfem.pictures.labels import typeset
from ghostfem.pictures.lines import main_line
from ghostfem.pictures.painter import Painter, panels
from ghostfem.pictures.places import Window, all_points, at_one_time, live_axes, whole_window
from ghostfem.pictures.sections import Section, sections_of
from ghostfem.pictures.style import kind_of, moment_label, time_label, with_unit
from ghostfem.pictures.thin_layers import with_layers
from ghostfem.results.flow_columns import speed_floor
from ghostfem.results.names import pressure_name, velocity_name
from ghostfem.results.readable import literal
from ghostfem.results.round_off import cleaned, field_floor, has_a_field, is_flat
from ghostfem.results.solution import Solution

_MOST_FRAMES = 40
_FRAME_MILLISECONDS = 500
_MOTION_MILLISECONDS = 5_000  # for all the frames of walls that move
_ANIMATION_DPI = 75
_BESIDE_THIN_LAYERS = 100  # times the usual floor: the liquid outside such a layer keeps a trace of its charge


def snapshot(solution: Solution, t: float | None = None) -> Figure:
    """Every scalar field at one saved time: as curves in 1D, and otherwise painted on sections."""
    t = solution.times[-1] if t is None else t
    solution = at_one_time(solution, t) if solution.case.moving_shapes else solution
    with _drawing(solution, np.array([t])) as draw:
        return draw(t)


def animation(solution: Solution) -> bytes:
    """A GIF of the saved times. Each frame has its own scales, since the fields span decades, unless walls move."""
    times = curves.spread_times(solution, _MOST_FRAMES)
    with _drawing(solution, times) as draw:
        frames = [_as_frame(draw(t)) for t in times]
    content = io.BytesIO()
    duration = _FRAME_MILLISECONDS
    if solution.case.moving_shapes:
        duration = min(duration, _MOTION_MILLISECONDS // len(frames))
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
    return content.getvalue()


def still(picture: bytes) -> bytes:
    """A PNG as a GIF of one frame. It is the animation of a steady state."""
    content = io.BytesIO()
    _in_few_colours(Image.open(io.BytesIO(picture))).save(content, "GIF")
    return content.getvalue()


def sequence(solution: Solution, names: Sequence[str], times: Sequence[float], title: str) -> Figure:
    """A row for each field, and a column for each time."""
    case = solution.case
    section = sections_of(solution)[0]
    figure, axes = panels([section.aspect] * len(names), len(times), 1.9)
    with Painter(section) as painter:
        for panel, (name, t) in zip(axes, [(name, t) for name in names for t in times], strict=True):
            field = solution.field(name, t)
            painter.paint(panel, field, plain_scale(case, name, field), f"{time_label(case, t)}\n{typeset(case, name)}")
    figure.suptitle(title)
    return figure


def comparison(ghost: Solution, reference: Solution) -> Figure:
    """Each field at the last time: ghost-FEM, FEniCSx on its own mesh, and their difference."""
    if len(live_axes(ghost)) == 1:
        return curves.compared_along(ghost, reference)
    case = ghost.case
    names = [*case.species, "potential"]
    scales = {name: plain_scale(case, name, np.r_[ghost.field(name), reference.field(name)]) for name in names}
    onto_ghost = reference.mesh.interpolation(ghost.points)[0]
    section = sections_of(ghost)[0]
    figure, axes = panels([section.aspect] * len(names), 3, 2.8)
    with Painter(section) as painter:
        for row, name in enumerate(names):
            painter.paint(axes[3 * row], ghost.field(name), scales[name], f"{typeset(case, name)}, ghost-FEM")
            difference = ghost.field(name) - onto_ghost @ reference.field(name)
            scale = colours.signed(case, kind_of(case, name), difference)
            painter.paint(axes[3 * row + 2], difference, scale, "difference")
    with Painter(sections_of(reference)[0]) as painter:
        for row, name in enumerate(names):
            painter.paint(axes[3 * row + 1], reference.field(name), scales[name], f"{typeset(case, name)}, FEniCSx")
    figure.suptitle(moment_label(ghost, ghost.times[-1]))
    return figure


def plain_scale(case: Case, name: str, values: Floats, floor: float = 0.0) -> colours.Scale:
    """The linear scale that spans these values of a field."""
    if name == "charge_density":
        return colours.signed(case, name, values, floor)
    return colours.linear(case, kind_of(case, name), values, floor)


def panels_for(sections: Sequence[Section], count: int) -> tuple[Figure, list[list[Axes]]]:
    """A figure with this many panels for each section. Each of several sections has a row to itself."""
    if len(sections) > 1:
        figure, axes = panels([section.aspect for section in sections], count, 2.4)
        return figure, [axes[start : start + count] for start in range(0, len(axes), count)]
    aspect = sections[0].aspect
    if aspect > 1.5:
        columns = min(count, 4)
    elif aspect < 0.5 or count in (1, 2, 4):
        columns = min(count, 1 if count == 3 else 2)
    else:
        columns = 3
    figure, axes = panels([aspect] * math.ceil(count / columns), columns)
    for spare in axes[count:]:
        spare.remove()
    return figure, [axes[:count]]


@contextmanager
def _drawing(solution: Solution, times: Floats) -> Iterator[Callable[[float], Figure]]:
    """The means to draw all fields at any of these times, on the same axes."""
    liquid = solution.in_liquid
    if len(live_axes(solution)) == 1:
        line = with_layers(main_line(solution))
        is_neutral = all(is_blank(solution.case, "charge_density", line.fields(t)) for t in times[::-1])
        yield partial(curves.fields_along, line, distance_axis(line, times), is_neutral=is_neutral)
        return
    if solution.case.moving_shapes and len(times) > 1:
        yield _moving(solution, times)
        return
    with ExitStack() as stack:
        everywhere = [stack.enter_context(Painter(section)) for section in sections_of(solution)]
        in_liquid = everywhere
        if liquid is not solution:
            in_liquid = [
                stack.enter_context(Painter(section)) for section in sections_of(liquid, whole_window(solution))
            ]
        yield partial(_painted, solution, in_liquid, everywhere, curves.has_a_bulk(liquid), _telling(solution, times))


def _moving(solution: Solution, times: Floats) -> Callable[[float], Figure]:
    """Each frame has a mesh of its own. All have the same window and the same scales."""
    points, names = all_points(solution), _telling(solution, times)
    window = Window(points.min(axis=0), points.max(axis=0))
    ranges = {name: np.ravel([np.quantile(_scalars(solution, t)[name], [0, 1]) for t in times]) for name in names}

    def draw(t: float) -> Figure:
        with Painter(sections_of(solution.at(t), window)[0]) as painter:
            return _painted(solution, [painter], [painter], curves.has_a_bulk(solution), names, t, ranges)

    return draw


def is_blank(case: Case, name: str, fields: Mapping[str, Floats]) -> bool:
    """Whether a picture of this field would be of one colour."""
    floor = field_floor(case, name, fields)
    if name == "charge_density":
        return bool(np.nanmax(np.abs(fields[name])) <= floor * (_BESIDE_THIN_LAYERS if case.thin_walls else 1))
    return is_flat(fields[name], floor)


def _scalar_names(case: Case) -> list[str]:
    of_flow = [velocity_name(case), pressure_name(case)] * bool(case.physics.viscosity)
    return [*case.species, *["charge_density"] * bool(case.ions), *["potential"] * has_a_field(case), *of_flow]


def _scalars(solution: Solution, t: float) -> dict[str, Floats]:
    """The velocity's name stands for the speed."""
    fields = {**solution.in_liquid.fields(t), "potential": solution.field("potential", t)}
    if solution.case.physics.viscosity:
        name = velocity_name(solution.case)
        fields[name] = cleaned(np.linalg.norm(solution.in_liquid.field(name, t), axis=1), speed_floor(solution.case))
    return fields


def _telling(solution: Solution, times: Floats) -> list[str]:
    """The fields that show something at one of these times, or else the first of all."""
    names = blank = _scalar_names(solution.case)
    for t in times[::-1]:
        fields = _scalars(solution, t)
        if not (blank := [name for name in blank if is_blank(solution.case, name, fields)]):
            break
    return [name for name in names if name not in blank] or names[:1]


def _in_words(case: Case, name: str, fields: Mapping[str, Floats]) -> str:
    """What stands in the heading for a field that has no panel."""
    if name == "charge_density":
        return "the liquid is neutral"
    value = float(np.nanmean(cleaned(fields[name], field_floor(case, name, fields))))
    return f"{typeset(case, name)} is {with_unit(case, kind_of(case, name), value)} throughout"


def _painted(
    solution: Solution,
    in_liquid: Sequence[Painter],
    everywhere: Sequence[Painter],
    has_a_bulk: bool,
    names: Sequence[str],
    t: float,
    ranges: Mapping[str, Floats] | None = None,
) -> Figure:
    """The potential is painted in dielectrics too. The scales take in any `ranges` of values."""
    case = solution.case
    fields = _scalars(solution, t)
    figure, rows = panels_for([painter.section for painter in everywhere], len(names))
    for column, name in enumerate(names):
        painters = everywhere if name == "potential" else in_liquid
        values = np.concatenate([painter.section.in_view(fields[name]) for painter in painters])
        values = np.r_[values, ranges[name]] if ranges else values
        if name in case.species and has_a_bulk and colours.spans_decades(values):
            scale = colours.logarithmic(case, "concentration", values)
        else:
            scale = plain_scale(case, name, values, field_floor(case, name, fields))
        for painter, row in zip(painters, rows, strict=True):
            painter.paint(row[column], fields[name], scale, typeset(case, name))
    left_out = [_in_words(case, name, fields) for name in _scalar_names(case) if name not in names]
    figure.suptitle(literal("; ".join([moment_label(solution, t), *left_out])), wrap=True)
    return figure


def _as_frame(figure: Figure) -> Image.Image:
    figure.set_dpi(_ANIMATION_DPI)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return _in_few_colours(Image.frombytes("RGBA", size, pixels))


def _in_few_colours(picture: Image.Image) -> Image.Image:
    """A GIF has 256. They are spent on the colour scales, so that a field looks smooth. Dithering would speckle it."""
    palette = Image.new("P", (1, 1))
    palette.putpalette(colours.gif_palette())
    return picture.convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE)
