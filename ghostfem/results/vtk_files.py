"""VTK's XML files, for ParaView and PyVista.

They are encoded here, not by VTK, so that each is written atomically, a full disk raises an error,
and a run with no pictures never loads VTK.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ghostfem.arrays import Floats
from ghostfem.results.mesh import FieldMesh

_TYPES = {"Float64": "<f8", "Float32": "<f4", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}
# VTK's cell types by dimension: the triangle and the tetrahedron; the line, the quadrilateral and the hexahedron.
TRIANGLE = 5
SIMPLICES = {1: TRIANGLE, 2: TRIANGLE, 3: 10}
BOXES = {1: 3, 2: 9, 3: 12}
# Four 8-byte counts (blocks, block size, last block's size, compressed size) in base64.
_HEADER_CHARACTERS = 44
# A larger mesh in three dimensions has its fields in single precision, if their size lies within these decades of 1.
_MOST_POINTS_IN_DOUBLE = 30_000
_SINGLE_DECADES = 25


def in_space(values: Floats) -> Floats:
    """Scalars as they are, and points or vectors with the three components that VTK wants."""
    return values if values.ndim == 1 else np.pad(values, ((0, 0), (0, 3 - values.shape[1])))


def encode_vtu(mesh: FieldMesh, fields: Mapping[str, Floats]) -> bytes:
    """The content of a .vtu file with the fields as point data."""
    root = Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    counts = [len(mesh.triangles), len(mesh.boxes)]
    grid = SubElement(root, "UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(mesh.points)), NumberOfCells=str(sum(counts)))
    data, points, cells = (SubElement(piece, tag) for tag in ("PointData", "Points", "Cells"))
    is_large = mesh.dimension == 3 and len(mesh.points) > _MOST_POINTS_IN_DOUBLE
    for name, values in fields.items():
        fits = is_large and abs(np.log10(np.nan_to_num(np.abs(values)).max() or 1)) < _SINGLE_DECADES
        _add_array(data, name, "Float32" if fits else "Float64", in_space(values))
    _add_array(points, "Points", "Float64", in_space(mesh.points))
    integers = "Int32" if mesh.dimension == 3 and 8 * sum(counts) < 2**31 else "Int64"
    _add_array(cells, "connectivity", integers, np.concatenate([mesh.triangles.ravel(), mesh.boxes.ravel()]))
    _add_array(cells, "offsets", integers, np.cumsum(np.repeat([mesh.triangles.shape[1], 2**mesh.dimension], counts)))
    _add_array(cells, "types", "UInt8", np.repeat([SIMPLICES[mesh.dimension], BOXES[mesh.dimension]], counts))
    return _document(root)


def read_vtu_mesh(path: Path, dimension: int) -> FieldMesh:
    """The mesh of a file that `encode_vtu` made."""
    root = ElementTree.parse(path).getroot()
    cells = _arrays(root, "Cells", dimension)
    width = max(3, dimension + 1)
    simplex_count = (cells["types"] == SIMPLICES[dimension]).sum()
    simplices, boxes = np.split(cells["connectivity"], [width * simplex_count])
    points = _arrays(root, "Points", dimension)["Points"]
    return FieldMesh(points, simplices.reshape(-1, width), boxes.reshape(-1, 2**dimension))


def read_vtu_fields(path: Path, dimension: int) -> dict[str, Floats]:
    return _arrays(ElementTree.parse(path).getroot(), "PointData", dimension)


def encode_pvd(frames: Sequence[tuple[float, Sequence[str]]], *, is_steady: bool = False) -> bytes:
    """The content of a .pvd file, from each saved time and its files: one for each rank that wrote a part.

    A viewer opens at the first time, so the start of a steady run goes into an element that viewers pass over.
    """
    root = Element("VTKFile", type="Collection", version="0.1", byte_order="LittleEndian")
    collection = SubElement(root, "Collection")
    for index, (t, files) in enumerate(frames):
        parent = SubElement(collection, "Start") if is_steady and index < len(frames) - 1 else collection
        for part, name in enumerate(files):
            SubElement(parent, "DataSet", timestep=repr(float(t)), part=str(part), file=name)
    return _document(root)


def read_pvd(path: Path) -> list[tuple[float, list[str]]]:
    frames: dict[float, list[str]] = {}
    for entry in ElementTree.parse(path).iterfind(".//DataSet"):
        frames.setdefault(float(entry.attrib["timestep"]), []).append(entry.attrib["file"])
    return list(frames.items())


def _document(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _add_array(parent: Element, name: str, kind: str, values: np.ndarray) -> None:
    raw = np.ascontiguousarray(values, _TYPES[kind]).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    element = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        element.set("NumberOfComponents", str(values.shape[1]))
    element.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()


def _arrays(root: Element, section: str, dimension: int) -> dict[str, np.ndarray]:
    arrays = {}
    for element in root.iterfind(f".//{section}/DataArray"):
        raw = zlib.decompress(base64.b64decode((element.text or "").strip()[_HEADER_CHARACTERS:]))
        values = np.frombuffer(raw, _TYPES[element.attrib["type"]])
        is_vector = "NumberOfComponents" in element.attrib
        values = values.reshape(-1, 3)[:, :dimension] if is_vector else values
        arrays[element.attrib["Name"]] = values.astype(float if values.dtype.kind == "f" else values.dtype)
    return arrays
