"""Paints fields on the liquid's true shape into labelled axes."""

import ctypes
import os
import sys
from functools import cache
from types import TracebackType
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from ghostfem.arrays import Floats
from ghostfem.pictures.style import axis_units
from ghostfem.results.solution import Solution

SOLID_COLOUR = "#bdbdbd"
_PIXELS = 640
_MOST_ASPECT = 4.0


@cache
def can_render() -> bool:
    """Choose VTK's way to OpenGL. With none at all VTK would crash, so matplotlib then paints."""
    if sys.platform != "linux" or "VTK_DEFAULT_OPENGL_WINDOW" in os.environ:
        return True
    for library, window in (("libOSMesa.so.8", "vtkOSOpenGLRenderWindow"), ("libEGL_mesa.so.0", "vtkEGLRenderWindow")):
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = window
        return True
    return False


class Painter:
    """For fields on one solution's mesh. `aspect` is a panel's height over its width; a sliver of a box is widened."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._low, self._high = solution.points.min(axis=0), solution.points.max(axis=0)
        extent = self._high - self._low
        self.aspect = float(np.clip(extent[1] / extent[0], 1 / _MOST_ASPECT, _MOST_ASPECT))
        self._units = axis_units(solution.case, *extent)
        self._plotter: Any = None

    def __enter__(self) -> Self:
        if can_render():
            import pyvista

            self._grid: Any = self._solution.to_pyvista()
            self._grid.clear_data()
            np.asarray(self._grid.points)[:, :2] = (
                (self._solution.points - self._low) / (self._high - self._low) * [1, self.aspect]
            )
            size = np.array([1, self.aspect]) * _PIXELS / np.sqrt(self.aspect)
            self._plotter = pyvista.Plotter(off_screen=True, window_size=size.round().astype(int).tolist())
            self._plotter.set_background(SOLID_COLOUR)
            self._grid.point_data["shade"] = np.zeros(self._grid.n_points)
            self._actor = self._plotter.add_mesh(self._grid, clim=(0, 1), lighting=False, show_scalar_bar=False)
            self._plotter.enable_parallel_projection()
            self._plotter.disable_anti_aliasing()  # matplotlib smooths as it scales the image down
            middle = (0.5, self.aspect / 2)
            self._plotter.camera_position = [(*middle, 1), (*middle, 0), (0, 1, 0)]
            self._plotter.camera.parallel_scale = self.aspect / 2
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._plotter is not None:
            self._plotter.close()

    def paint(self, axes: Axes, values: Floats, colours: str, limits: tuple[float, float], label: str) -> None:
        """Fill the axes with the field, and give them a colour bar."""
        sizes = [unit.size for unit in self._units]
        (left, bottom), (right, top) = self._low / sizes, self._high / sizes
        norm = Normalize(*limits)
        if self._plotter is None:
            x, y = (self._solution.points / sizes).T
            triangles = Triangulation(x, y, self._solution.mesh.as_triangles())
            axes.tripcolor(triangles, values, shading="gouraud", cmap=colours, norm=norm)
        else:
            axes.imshow(
                self._render(np.asarray(norm(values)), colours), extent=(left, right, bottom, top), aspect="auto"
            )
        axes.set(xlim=(left, right), ylim=(bottom, top), box_aspect=self.aspect, facecolor=SOLID_COLOUR)
        axes.set(xlabel=self._units[0].label("x"), ylabel=self._units[1].label("y"), title=label)
        bar_axes = axes.inset_axes((1.03, 0, 0.04 * max(self.aspect, 0.6), 1))
        bar = axes.figure.colorbar(ScalarMappable(norm, colours), cax=bar_axes)
        bar.ax.ticklabel_format(scilimits=(-3, 4))
        bar.ax.yaxis.get_offset_text().set_horizontalalignment("left")

    def _render(self, shades: Floats, colours: str) -> np.ndarray:
        self._grid.point_data["shade"][:] = shades
        self._actor.mapper.lookup_table.apply_cmap(colours)
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)
