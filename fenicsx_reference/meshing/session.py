"""A quiet gmsh session, and its mesh as arrays."""

import ctypes
import signal
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from fenicsx_reference.backend import HOW_TO_INSTALL
from fenicsx_reference.meshing.simplices import Simplices
from fenicsx_reference.meshing.triangulation import Triangulation
from ghostfem.arrays import Ints
from ghostfem.errors import CaseError, SolveError

try:
    import gmsh
except (ImportError, OSError) as missing:
    raise SolveError(
        f"gmsh does not load ({missing}). It needs the system's libGLU, libXcursor, libXft and libXinerama. "
        + HOW_TO_INSTALL
    ) from missing

__all__ = ["gmsh", "gmsh_session", "read_mesh", "read_simplices"]

# By gmsh's element type: where basix's nodes are among gmsh's.
_TRIANGLES = {2: [0, 1, 2], 9: [0, 1, 2, 4, 5, 3]}
_ACTION_BYTES = 512  # more than any system's struct sigaction
_CELLS = {1: "lines", 2: "triangles", 3: "tetrahedra"}


@contextmanager
def gmsh_session(failure: str, key: str) -> Iterator[None]:
    """An error of gmsh's becomes a CaseError for `key` that starts with `failure`."""
    if gmsh.isInitialized():
        raise SolveError("The FEniCSx reference needs gmsh to itself: call gmsh.finalize() first.")
    with _keeping_signal_handlers():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the base class itself
            raise
        raise CaseError(f"{failure}: {error}", key) from None
    finally:
        with _keeping_signal_handlers():
            gmsh.finalize()


@contextmanager
def _keeping_signal_handlers() -> Iterator[None]:
    """gmsh resets the process's handlers. Python knows only of its own, and not of MPI's or faulthandler's."""
    sigaction = ctypes.CDLL(None).sigaction
    actions = {int(number): ctypes.create_string_buffer(_ACTION_BYTES) for number in signal.valid_signals()}
    actions = {number: action for number, action in actions.items() if sigaction(number, None, action) == 0}
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)


def read_mesh(surfaces: Iterable[int], walls: Mapping[str, Iterable[int]]) -> Triangulation:
    """The triangles on these surfaces of the current model, and the edges on each wall's curves."""
    blocks: dict[int, list[Ints]] = {}
    for surface in surfaces:
        kinds, _, nodes = gmsh.model.mesh.getElements(2, surface)
        for kind, tags in zip(kinds, nodes, strict=True):
            blocks.setdefault(kind, []).append(tags.astype(np.intp))
    if len(blocks) != 1 or not blocks.keys() <= _TRIANGLES.keys():
        raise CaseError("the liquid must be meshed with triangles, all of order 1 or all of order 2", "mesh")
    ((kind, parts),) = blocks.items()
    order = _TRIANGLES[kind]
    used, cells = np.unique(np.concatenate(parts), return_inverse=True)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    numbers = np.full(int(tags.max()) + 1, -1)
    numbers[used] = np.arange(len(used))
    points = np.zeros((len(used), 3))
    points[numbers[tags[numbers[tags] >= 0]]] = coordinates.reshape(-1, 3)[numbers[tags] >= 0]
    if np.ptp(points[:, 2]) > 1e-9 * np.ptp(points[:, :2], axis=0).max():
        raise CaseError("the mesh must lie in the x-y plane", "mesh")
    edges = {name: numbers[_edges(curves)] for name, curves in walls.items()}
    cells = cells.reshape(-1, len(order))[:, order]
    once = {name: on_wall[_first_of_each(on_wall)] for name, on_wall in edges.items()}
    return Triangulation(points[:, :2], cells[_first_of_each(cells)], once)


def _edges(curves: Iterable[int]) -> Ints:
    """(k, 2): the node tags at the ends of each element on these curves."""
    found = [np.empty((0, 2), np.intp)]
    for curve in curves:
        _, elements, nodes = gmsh.model.mesh.getElements(1, curve)
        found += [tags.reshape(len(ids), -1)[:, :2].astype(np.intp) for ids, tags in zip(elements, nodes, strict=True)]
    return np.concatenate(found)


def read_simplices(dimension: int, materials: Mapping[int, int], walls: Mapping[str, Iterable[int]]) -> Simplices:
    """The straight cells of the current model's parts, each of a material, and the facets of each wall's parts."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    numbers = np.full(int(tags.max(initial=0)) + 1, -1)
    numbers[tags] = np.arange(len(tags))
    parts = [numbers[_corners(dimension, tag)] for tag in materials]
    cells = np.concatenate([np.empty((0, dimension + 1), np.intp), *parts])
    if not len(cells):
        raise CaseError(f"there are no {_CELLS[dimension]} in this mesh, which a case in {dimension}D needs", "mesh")
    once = _first_of_each(cells)
    facets = {name: numbers[np.concatenate([_corners(dimension - 1, tag) for tag in on])] for name, on in walls.items()}
    points = coordinates.reshape(-1, 3)
    if np.ptp(points[cells.ravel(), dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise CaseError(f"the mesh must lie {'on the x axis' if dimension == 1 else 'in the x-y plane'}", "mesh")
    filling = np.repeat(list(materials.values()), [len(part) for part in parts])
    distinct = {name: on_wall[_first_of_each(on_wall)] for name, on_wall in facets.items()}
    return Simplices(points[:, :dimension], cells[once], filling[once], distinct)


def _corners(dimension: int, tag: int) -> Ints:
    """(k, dimension + 1): the node tags at the corners of one part's elements."""
    found = [np.empty((0, dimension + 1), np.intp)]
    for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dimension, tag), strict=True):
        if gmsh.model.mesh.getElementProperties(kind)[5] != dimension + 1:
            raise CaseError(f"the mesh must have {_CELLS[dimension]} alone", "mesh")
        found.append(nodes.reshape(len(elements), -1)[:, : dimension + 1].astype(np.intp))
    return np.concatenate(found)


def _first_of_each(simplices: Ints) -> Ints:
    """MSH 2.2 repeats an element for each physical group that it is in."""
    return np.sort(np.unique(np.sort(simplices, axis=1), axis=0, return_index=True)[1])
