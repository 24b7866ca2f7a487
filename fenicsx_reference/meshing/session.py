"""A quiet gmsh session, and its mesh as arrays."""

import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fenicsx_reference.backend import HOW_TO_INSTALL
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

__all__ = ["gmsh", "gmsh_session", "read_mesh"]

# By gmsh's element type: where basix's nodes are among gmsh's.
_TRIANGLES = {2: [0, 1, 2], 9: [0, 1, 2, 4, 5, 3]}


@contextmanager
def gmsh_session(failure: str, key: str) -> Iterator[None]:
    """An error of gmsh's becomes a CaseError for `key` that starts with `failure`."""
    if gmsh.isInitialized():
        raise SolveError("The FEniCSx reference needs gmsh to itself: call gmsh.finalize() first.")
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the base class itself
            raise
        raise CaseError(f"{failure}: {error}", key) from None
    finally:
        gmsh.finalize()
        _restore(handlers)


def _restore(handlers: Mapping[signal.Signals, Any]) -> None:
    """gmsh resets the process's signal handlers behind Python's back."""
    if threading.current_thread() is threading.main_thread():
        for number, handler in handlers.items():
            if handler not in (None, signal.SIG_DFL):
                signal.signal(number, handler)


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
    return Triangulation(points[:, :2], cells.reshape(-1, len(order))[:, order], edges)


def _edges(curves: Iterable[int]) -> Ints:
    """(k, 2): the node tags at the ends of each element on these curves."""
    found = [np.empty((0, 2), np.intp)]
    for curve in curves:
        _, elements, nodes = gmsh.model.mesh.getElements(1, curve)
        found += [tags.reshape(len(ids), -1)[:, :2].astype(np.intp) for ids, tags in zip(elements, nodes, strict=True)]
    return np.concatenate(found)
