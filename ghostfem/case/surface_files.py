"""Closed surfaces from STL, OBJ and PLY files."""

import re
import tempfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ghostfem.arrays import Floats, Ints
from ghostfem.errors import CaseError

MAX_SURFACE_BYTES = 500_000_000
MAX_TRIANGLES = 5_000_000
_SUFFIXES = (".stl", ".obj", ".ply")
_SAME_POINT = 1e-7  # of the surface's size, which is about what single precision keeps
_VERTEX = re.compile(rb"^[ \t]*vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Triangles:
    """A closed surface.

    Attributes:
        points: (n, 3).
        corners: (m, 3): each triangle's points.
        is_oriented: Whether each edge is run through as often one way as the other, so that normals have a meaning.
    """

    points: Floats
    corners: Ints
    is_oriented: bool


@lru_cache(maxsize=4)
def read_surface(content: bytes, suffix: str) -> Triangles:
    """In the file's own units. Raises a CaseError unless it is closed."""
    if suffix not in _SUFFIXES:
        raise ValueError(f"its name must end in {', '.join(_SUFFIXES)}")
    content = content.removeprefix(b"\xef\xbb\xbf")
    points, corners = _text_stl(content) if suffix == ".stl" and _is_text_stl(content) else _decoded(content, suffix)
    if not 4 <= len(corners) <= MAX_TRIANGLES or not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
        raise ValueError(f"it has {len(corners):,} triangles; a solid needs from 4 to {MAX_TRIANGLES:,}, with a volume")
    points, corners = _welded(points, corners)

    starts, ends = corners.ravel(), np.roll(corners, -1, axis=1).ravel()
    _, first, edge, uses = np.unique(
        np.minimum(starts, ends) * len(points) + np.maximum(starts, ends),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    is_open = uses % 2 == 1
    if is_open.any():
        place = ", ".join(f"{value:.4g}" for value in points[starts[first[is_open][0]]])
        raise CaseError(
            f"the surface is open, so it has no inside: {is_open.sum():,} of its edges border a gap, one at ({place}) "
            "in the file's units. Close its holes, or export it as a watertight solid",
            "file",
        )
    return Triangles(points, corners, not np.bincount(edge, np.sign(ends - starts)).any())


def _is_text_stl(content: bytes) -> bool:
    """A binary file may start with "solid" too, but its count of triangles holds a zero byte."""
    return content[:1000].lstrip()[:5].lower() == b"solid" and b"\0" not in content[:84]


def _text_stl(content: bytes) -> tuple[Floats, Ints]:
    """VTK would round these to single precision, which spoils a small part that lies far from the origin."""
    vertices = _VERTEX.finditer(content)
    points = np.fromiter((float(word) for vertex in vertices for word in vertex.groups()), float).reshape(-1, 3)
    if not len(points) or len(points) % 3:
        raise ValueError("it holds no faces, or is damaged")
    return points, np.arange(len(points)).reshape(-1, 3)


def _decoded(content: bytes, suffix: str) -> tuple[Floats, Ints]:
    import pyvista
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkLogger, vtkObject

    was_shown, verbosity = vtkObject.GetGlobalWarningDisplay(), vtkLogger.GetCurrentVerbosityCutoff()
    vtkObject.GlobalWarningDisplayOff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"surface{suffix}"
            path.write_bytes(content)
            surface: object = pyvista.read(path)
    finally:
        vtkObject.SetGlobalWarningDisplay(was_shown)
        vtkLogger.SetStderrVerbosity(verbosity)
    if not isinstance(surface, pyvista.PolyData) or not len(surface.faces):
        raise ValueError("it holds no faces, or is damaged")
    named = np.array(vtk_to_numpy(surface.GetPolys().GetConnectivityArray()), np.intp)
    if (named.min(), named.max()) == (1, surface.n_points):  # counted from 1, so a point is put before the first
        surface = pyvista.PolyData(surface.points[np.r_[0, : surface.n_points]], surface.faces)
    if named.min() < 0 or named.max() >= surface.n_points:
        raise ValueError("its faces name points that it does not have")
    triangles = surface.triangulate()
    return np.array(triangles.points, float), np.array(triangles.regular_faces, np.intp)


def _welded(points: Floats, corners: Ints) -> tuple[Floats, Ints]:
    """With points that coincide made one, and without the triangles that then have no area."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    points, same = np.unique(points, axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(_SAME_POINT * np.ptp(points, axis=0).max(), output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points), len(points)))
    groups = connected_components(links, directed=False)[1].astype(np.intp)
    corners = groups[same.ravel()][corners]
    is_whole = (corners != np.roll(corners, 1, axis=1)).all(axis=1)
    return points[np.unique(groups, return_index=True)[1]], corners[is_whole]
