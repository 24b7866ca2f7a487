"""Pictures of whole fields: one saved time, all of them as an animation, and two solvers side by side."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ghostfem.arrays import Floats
from ghostfem.case.model import Case
from ghostfem.pictures.painter import Painter
from ghostfem.pictures.style import kind_of, new_figure, time_label, title_of, unit_for
from ghostfem.results.solution import Solution

_MOST_FRAMES = 40
_FRAME_MILLISECONDS = 500
_ANIMATION_DPI = 75


def panels(painter: Painter, rows: int, columns: int, width: float = 3.3) -> tuple[Figure, list[Axes]]:
    """Margins are fixed, in inches, so that an animation's panels stay still as their labels change."""
    width /= math.sqrt(painter.aspect)
    height = width * painter.aspect
    size = (columns * (width + 1.65), rows * (height + 1.1) + 0.35)
    figure = new_figure(*size, fitted=False)
    corners = [(0.75 + i * (width + 1.65), 0.6 + j * (height + 1.1)) for j in range(rows)[::-1] for i in range(columns)]
    return figure, [figure.add_axes((x / size[0], y / size[1], width / size[0], height / size[1])) for x, y in corners]


def paint_field(
    painter: Painter,
    axes: Axes,
    case: Case,
    field: tuple[str, Floats],
    title: str = "",
    spread: Floats | None = None,
    *,
    signed: bool = False,
) -> None:
    """Paint (name, values). Colours span `spread`, by default the values; a signed field has white at zero."""
    name, values = field
    spread = values if spread is None else spread
    unit = unit_for(case, kind_of(case, name), np.abs(spread).max())
    low, high = spread.min() / unit.size, spread.max() / unit.size
    size = max(abs(low), abs(high)) or 1.0
    if signed or name == "charge_density":
        colours, limits = "RdBu_r", (-size, size)
    else:
        margin = 1e-3 * size if high - low < 1e-9 * size else 0  # a flat field must not show its round-off
        colours, limits = "viridis" if name in case.species else "plasma", (low - margin, high + margin)
    painter.paint(axes, values / unit.size, colours, limits, unit.label(title or title_of(name)))


def _all_fields(painter: Painter, solution: Solution, t: float) -> Figure:
    case, fields = solution.case, solution.fields(t)
    names = [*case.species, "charge_density", "potential"]
    columns = 2 if len(names) <= 4 or painter.aspect < 0.5 else 3
    figure, axes = panels(painter, math.ceil(len(names) / columns), columns)
    # A neutral liquid must look neutral, not show the solver's tolerance in full colour.
    ions = sum(abs(s.valence) / s.mass * fields[name].max() for name, s in case.species.items())
    spreads = {"charge_density": np.r_[fields["charge_density"], 1e-6 * case.physics.faraday * ions]}
    for name, panel in zip(names, axes, strict=False):
        paint_field(painter, panel, case, (name, fields[name]), spread=spreads.get(name))
    for spare in axes[len(names) :]:
        spare.remove()
    status = solution.summary["status"]
    steady = case.time.steady and status == "completed" and t > 0
    figure.suptitle(("steady state" if steady else time_label(case, t)) + f" (run {status})" * (status != "completed"))
    return figure


def snapshot(solution: Solution, t: float | None = None) -> Figure:
    with Painter(solution) as painter:
        return _all_fields(painter, solution, solution.times[-1] if t is None else t)


def animation(solution: Solution) -> bytes:
    """A GIF of the saved times. Each frame has its own colour scale, since the fields span decades."""
    chosen = np.unique(np.linspace(0, len(solution.times) - 1, _MOST_FRAMES).round().astype(int))
    frames = []
    with Painter(solution) as painter:
        for t in solution.times[chosen]:
            figure = _all_fields(painter, solution, t)
            figure.set_dpi(_ANIMATION_DPI)
            pixels, size = FigureCanvasAgg(figure).print_to_buffer()
            frames.append(
                Image.frombytes("RGBA", size, pixels).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            )
    content = io.BytesIO()
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0)
    return content.getvalue()


def sequence(solution: Solution, names: Sequence[str], times: Sequence[float], title: str) -> Figure:
    """A row for each field, and a column for each time."""
    with Painter(solution) as painter:
        figure, axes = panels(painter, len(names), len(times), 1.9)
        for panel, (name, t) in zip(axes, [(name, t) for name in names for t in times], strict=True):
            label = f"{title_of(name)}\n{time_label(solution.case, t)}"
            paint_field(painter, panel, solution.case, (name, solution.field(name, t)), label)
    figure.suptitle(title)
    return figure


def comparison(ghost: Solution, reference: Solution) -> Figure:
    """Each field at the last time: ghost-FEM, FEniCSx on its own mesh, and their difference."""
    case, names = ghost.case, [*ghost.case.species, "potential"]
    onto_ghost = reference.mesh.interpolation(ghost.points)[0]
    with Painter(ghost) as painter:
        figure, axes = panels(painter, len(names), 3, 2.8)
        spreads = {name: np.r_[ghost.field(name), reference.field(name)] for name in names}
        for row, name in enumerate(names):
            paint_field(painter, axes[3 * row], case, (name, ghost.field(name)), f"{name}, ghost-FEM", spreads[name])
            difference = ghost.field(name) - onto_ghost @ reference.field(name)
            paint_field(painter, axes[3 * row + 2], case, (name, difference), "difference", signed=True)
    with Painter(reference) as painter:
        for row, name in enumerate(names):
            field = (name, reference.field(name))
            paint_field(painter, axes[3 * row + 1], case, field, f"{name}, FEniCSx", spreads[name])
    figure.suptitle(time_label(case, ghost.times[-1]))
    return figure
