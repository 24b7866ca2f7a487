"""Paints fields on the liquid's true shape into labelled axes."""

import math
from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.tri import Triangulation

from ghostfem.arrays import Floats
from ghostfem.pictures.colours import Scale
from ghostfem.pictures.export import painted_pixels
from ghostfem.pictures.labels import Ticks
from ghostfem.pictures.opengl import can_render, new_plotter
from ghostfem.pictures.sections import Section
from ghostfem.pictures.style import SOLID_COLOUR, coordinate_name, new_figure
from ghostfem.results.mesh import BOXES, TRIANGLE
from ghostfem.results.vtk_files import in_space

_PIXELS = 640
# The room round a panel, in inches.
_LEFT, _RIGHT, _BELOW, _ABOVE, _HEADING = 0.8, 0.95, 0.6, 0.5, 0.35


class Painter:
    """Paints on one section. It is a context manager, since it holds a window."""

    def __init__(self, section: Section) -> None:
        self.section = section
        self._plotter: Any = None

    def __enter__(self) -> Self:
        if can_render():
            self._open_window()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._plotter is not None:
            self._plotter.close()

    def paint(self, axes: Axes, field: Floats, scale: Scale, title: str) -> None:
        """Fill the axes with a field (the solution's points,), and give them a colour bar."""
        section = self.section
        sizes = [unit.size for unit in section.units]
        left, bottom = section.window.low / sizes
        right, top = section.window.high / sizes
        shades = scale.shades(section.from_points @ field)
        if self._plotter is None:
            x, y = (section.mesh.points / sizes).T
            triangles = Triangulation(x, y, section.mesh.as_triangles())
            axes.tripcolor(triangles, shades, shading="gouraud", cmap=scale.colours, vmin=0, vmax=1, rasterized=True)
        else:
            axes.imshow(self._render(shades, scale.colours), extent=(left, right, bottom, top), aspect="auto")
        axes.set(xlim=(left, right), ylim=(bottom, top), box_aspect=section.aspect, facecolor=SOLID_COLOUR)
        axes.set_title(scale.unit.label(title) + scale.note + f"\n{section.caption}" * bool(section.caption))
        _label_axes(axes, section)
        _add_bar(axes, scale, section.aspect)

    def _open_window(self) -> None:
        import pyvista

        section, aspect = self.section, self.section.aspect
        points = (section.mesh.points - section.window.low) / section.window.extent * [1, aspect]
        cells = {TRIANGLE: section.mesh.triangles, BOXES[2]: section.mesh.boxes}
        present = {np.uint8(kind): corners for kind, corners in cells.items() if len(corners)}
        self._grid: Any = pyvista.UnstructuredGrid(present, in_space(points))
        self._grid.point_data["shade"] = np.zeros(len(points))

        self._plotter = new_plotter(*(painted_pixels(_PIXELS * aspect**power) for power in (-0.5, 0.5)))
        self._plotter.set_background(SOLID_COLOUR)
        self._actor = self._plotter.add_mesh(self._grid, clim=(0, 1), lighting=False, show_scalar_bar=False)
        self._plotter.enable_parallel_projection()
        self._plotter.disable_anti_aliasing()  # matplotlib smooths as it scales the image down
        middle = (0.5, aspect / 2)
        self._plotter.camera_position = [(*middle, 1), (*middle, 0), (0, 1, 0)]
        self._plotter.camera.parallel_scale = aspect / 2

    def _render(self, shades: Floats, colours: str) -> np.ndarray:
        self._grid.point_data["shade"][:] = shades
        self._actor.mapper.lookup_table.apply_cmap(colours)
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)


def panels(aspects: Sequence[float], columns: int, size: float = 3.3) -> tuple[Figure, list[Axes]]:
    """A figure with a row of panels for each aspect. `size` is the side of a square one.

    Margins are fixed, in inches, so that an animation's panels stay still as their labels change.
    """
    width = size / math.sqrt(min(aspects))
    width = min(width, 2 * size / max(aspects))
    heights = [width * aspect for aspect in aspects]
    figure_width = columns * (_LEFT + width + _RIGHT)
    figure_height = sum(heights) + len(heights) * (_BELOW + _ABOVE) + _HEADING
    figure = new_figure(figure_width, figure_height, fitted=False)
    axes = []
    top = figure_height - _HEADING
    for height in heights:
        bottom = top - _ABOVE - height
        for column in range(columns):
            left = _LEFT + column * (_LEFT + width + _RIGHT)
            place = (left / figure_width, bottom / figure_height, width / figure_width, height / figure_height)
            axes.append(figure.add_axes(place))
        top = bottom - _BELOW
    return figure, axes


class _RadiusFormatter(Ticks):
    """A radius is positive on both sides of the axis."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(abs(x), pos)


def _label_axes(axes: Axes, section: Section) -> None:
    across, up = (coordinate_name(section.case, axis) for axis in section.axes)
    axes.set_xlabel(section.units[0].label(across))
    axes.set_ylabel(section.units[1].label(up))
    if section.is_mirrored:
        axes.xaxis.set_major_formatter(_RadiusFormatter(useOffset=False))


def _add_bar(axes: Axes, scale: Scale, aspect: float) -> None:
    bar_axes = axes.inset_axes((1.03, 0, 0.04 * max(aspect, 0.6), 1))
    axes.figure.colorbar(ScalarMappable(scale.norm, scale.colours), cax=bar_axes)
    if scale.shown:
        bar_axes.set_ylim(*scale.shown)
    low, high = bar_axes.get_ylim()
    if isinstance(scale.norm, LogNorm):
        bar_axes.yaxis.set_minor_formatter(NullFormatter())
        # Over a decade or two, the powers of ten alone would be too few to read the scale by.
        if high < 300 * low:
            evenly = MaxNLocator(7, steps=[1, 2, 5, 10])
            bar_axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 8 * low else evenly)
            bar_axes.yaxis.set_major_formatter("{x:.10g}")
    elif not isinstance(scale.norm, SymLogNorm):
        bar_axes.yaxis.set_major_formatter(Ticks())
        bar_axes.ticklabel_format(scilimits=(-3, 4), useOffset=high - low < 1e-4 * abs(high))
        bar_axes.yaxis.get_offset_text().set_horizontalalignment("left")
