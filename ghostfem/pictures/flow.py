"""The picture of a solved flow: its speed, with streamlines."""

import numpy as np
from matplotlib.figure import Figure

from ghostfem.arrays import Floats
from ghostfem.pictures import colours
from ghostfem.pictures.fields import panels_for
from ghostfem.pictures.painter import Painter
from ghostfem.pictures.places import Window, at_one_time, whole_window
from ghostfem.pictures.sections import sections_of
from ghostfem.pictures.streamlines import fill_with_streamlines
from ghostfem.pictures.style import moment_label
from ghostfem.results.flow_columns import speed_floor
from ghostfem.results.names import velocity_name
from ghostfem.results.solution import Solution

_LIVELY = 0.3  # of the largest departure from the usual velocity
_SMALL = 0.45  # a close-up is worth its room below this share of the whole
_SLOWEST = 1e-3  # on a logarithmic scale, as a share of the fastest


def flow(solution: Solution) -> Figure:
    """At the last saved time. Where the flow has its features in a small part, that is shown beside the whole."""
    case, name, t = solution.case, velocity_name(solution.case), solution.times[-1]
    solution = at_one_time(solution, None) if case.moving_shapes else solution
    velocity = solution.field(name)
    speed = np.linalg.norm(velocity, axis=1)
    flows = speed.max() > speed_floor(case)
    windows = [whole_window(solution), *(_close_up(solution, velocity) if flows else ())]
    views = [sections_of(solution, window) for window in windows]
    figure, rows = panels_for(views[0], len(views))
    for column, sections in enumerate(views):
        values = np.concatenate([section.in_view(speed) for section in sections]) * flows
        scale = colours.linear(case, "speed", np.r_[0, values])
        if not column and len(views) > 1 and np.median(_evenly(solution, speed)) < values.max() / colours.DECADES:
            scale = colours.logarithmic(case, "speed", values, _SLOWEST)
        for section, row in zip(sections, rows, strict=True):
            with Painter(section) as painter:
                painter.paint(row[column], speed * flows, scale, "speed" + ", close up" * column)
            if flows:
                fill_with_streamlines(row[column], solution, section, name)
    figure.suptitle(moment_label(solution, t) + "; the liquid is at rest" * (not flows), wrap=True)
    return figure


def _evenly(solution: Solution, field: Floats) -> Floats:
    """A field at places that are spread evenly over the liquid, which the mesh's points are not."""
    _, volumes = solution.mesh.centres()
    picked = np.searchsorted(np.cumsum(volumes), np.linspace(0, volumes.sum(), 1002)[1:-1])
    return solution.mesh.to_centres()[picked] @ field


def _close_up(solution: Solution, velocity: Floats) -> list[Window]:
    """With the whole's proportions, round the places where the velocity is most unusual."""
    whole = whole_window(solution)
    departure = np.linalg.norm(velocity - np.median(_evenly(solution, velocity), axis=0), axis=1)
    lively = solution.points[departure >= _LIVELY * departure.max()]
    low, high = lively.min(axis=0), lively.max(axis=0)
    has_axis = solution.case.domain.has_axis
    if has_axis:
        low[0] = 0
    share = 1.5 * ((high - low) / whole.extent).max()
    if not 0 < share < _SMALL:
        return []
    extent = share * whole.extent
    start = np.clip((low + high - extent) / 2, whole.low, whole.high - extent)
    return [Window(start, start + extent)]
