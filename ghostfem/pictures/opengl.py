"""Opens an off-screen PyVista window with no display, and leaves the caller's own windows as they would be."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_WINDOW_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_WINDOWS_BY_LIBRARY = {"libOSMesa.so.8": "vtkOSOpenGLRenderWindow", "libEGL_mesa.so.0": "vtkEGLRenderWindow"}


def can_render() -> bool:
    """Whether VTK has a way to OpenGL. With none at all it would crash, so matplotlib then paints."""
    return _is_left_to_vtk() or _software_window() is not None


def new_plotter(width: int, height: int) -> Any:
    """An off-screen plotter of this many pixels, which the caller's own PyVista theme does not affect."""
    import pyvista

    with _window_chosen():
        return pyvista.Plotter(off_screen=True, window_size=[width, height], theme=pyvista.themes.Theme())


def _is_left_to_vtk() -> bool:
    return sys.platform != "linux" or _WINDOW_VARIABLE in os.environ


@cache
def _software_window() -> str | None:
    for library, window in _WINDOWS_BY_LIBRARY.items():
        try:
            ctypes.CDLL(library)
        except OSError:
            continue
        return window
    return None


@contextmanager
def _window_chosen() -> Iterator[None]:
    """VTK reads the variable each time that it makes a window, so it is set only for as long as that takes."""
    window = None if _is_left_to_vtk() else _software_window()
    if window is None:
        yield
        return
    os.environ[_WINDOW_VARIABLE] = window
    try:
        yield
    finally:
        del os.environ[_WINDOW_VARIABLE]
