"""VTK's XML files, for ParaView and PyVista.

They are encoded here, not by VTK, so that each is written atomically, a full disk raises an error,
and a run with no pictures never loads VTK.
"""

import base64
import html
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from isal import isal_zlib as zlib  # the same format, and seven times as fast

from ghostfem.arrays import Floats
from ghostfem.results.mesh import BOXES, PYRAMID, SIMPLICES, FieldMesh

_TYPES = {"Float64": "<f8", "Float32": "<f4", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}
# Four 8-byte counts (blocks, block size, last block's size, compressed size) in base64.
_HEADER_CHARACTERS = 44
# A larger mesh in three dimensions has its fields in single precision, if their size lies within these decades of 1.
_MOST_POINTS_IN_DOUBLE = 30_000
_SINGLE_DECADES = 25
_ROWS_AT_ONCE = 100_000
_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64"
  compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">
<PointData>
"""


def in_space(values: Floats) -> Floats:
    """Scalars as they are, and points or vectors with the three components that VTK wants."""
    return values if values.shape[1:] in ((), (3,)) else np.pad(values, ((0, 0), (0, 3 - values.shape[1])))


class EncodedMesh:
    """The parts of a .vtu file that are the same at each saved time."""

    def __init__(self, mesh: FieldMesh) -> None:
        self.is_large = mesh.dimension == 3 and len(mesh.points) > _MOST_POINTS_IN_DOUBLE
        count = len(mesh.triangles) - mesh.pyramids + len(mesh.boxes)
        self.head = _HEAD.format(points=len(mesh.points), cells=count).encode()
        self.tail = _encoded_mesh(mesh)


def encode_vtu(mesh: FieldMesh | EncodedMesh, fields: Mapping[str, Floats]) -> bytes:
    """The content of a .vtu file with the fields as point data."""
    mesh = mesh if isinstance(mesh, EncodedMesh) else EncodedMesh(mesh)
    parts = [mesh.head]
    for name, values in fields.items():
        peak = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
        fits = mesh.is_large and abs(np.log10(peak or 1)) < _SINGLE_DECADES
        parts += _array(name, "Float32" if fits else "Float64", [in_space(values)])
    return b"".join([*parts, *mesh.tail])


def _encoded_mesh(mesh: FieldMesh) -> list[bytes]:
    cells = mesh.cells()
    counts, widths = zip(*(corners.shape for corners in cells.values()), strict=True)
    integers = "Int32" if mesh.dimension == 3 and 8 * sum(counts) < 2**31 else "Int64"
    offsets = np.cumsum(np.repeat(np.array(widths, np.uint8), counts), dtype=_TYPES[integers])
    return [
        b"</PointData>\n<Points>\n",
        *_array("Points", "Float64", [in_space(mesh.points)]),
        b"</Points>\n<Cells>\n",
        *_array("connectivity", integers, [corners.ravel() for corners in cells.values()]),
        *_array("offsets", integers, [offsets]),
        *_array("types", "UInt8", [np.repeat(np.array(list(cells), np.uint8), counts)]),
        b"</Cells>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
    ]


def read_vtu_mesh(path: Path, dimension: int) -> FieldMesh:
    """The mesh of a file that `encode_vtu` made."""
    root = ElementTree.parse(path).getroot()
    cells = _arrays(root, "Cells", dimension)
    widths = {SIMPLICES[dimension]: max(3, dimension + 1), PYRAMID: 5, BOXES[dimension]: 2**dimension}
    ends = np.cumsum([width * np.count_nonzero(cells["types"] == kind) for kind, width in widths.items()])
    groups = zip(np.split(cells["connectivity"], ends[:-1]), widths.values(), strict=True)
    points = _arrays(root, "Points", dimension)["Points"]
    return FieldMesh.of_cells(points, *(corners.reshape(-1, width) for corners, width in groups))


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


def _array(name: str, kind: str, pieces: Sequence[np.ndarray]) -> list[bytes]:
    """A DataArray of some pieces, one after another. They are converted a little at a time, to spare the memory."""
    packer, packed, size = zlib.compressobj(1), [], 0
    for piece in pieces:
        for start in range(0, len(piece), _ROWS_AT_ONCE):
            raw = np.ascontiguousarray(piece[start : start + _ROWS_AT_ONCE], _TYPES[kind]).tobytes()
            packed.append(packer.compress(raw))
            size += len(raw)
    content = b"".join([*packed, packer.flush()])
    header = np.array([int(size > 0), size, size, len(content)], "<u8").tobytes()
    components = f' NumberOfComponents="{pieces[0].shape[1]}"' if pieces[0].ndim > 1 else ""
    quoted = html.escape(name).translate({code: f"&#{code};" for code in b"\t\n\r"})
    tag = f'<DataArray type="{kind}" Name="{quoted}" format="binary"{components}>'
    return [tag.encode(), base64.b64encode(header), base64.b64encode(content), b"</DataArray>\n"]


def _arrays(root: Element, section: str, dimension: int) -> dict[str, np.ndarray]:
    arrays = {}
    for element in root.iterfind(f".//{section}/DataArray"):
        raw = zlib.decompress(base64.b64decode((element.text or "").strip()[_HEADER_CHARACTERS:]))
        values = np.frombuffer(raw, _TYPES[element.attrib["type"]])
        is_vector = "NumberOfComponents" in element.attrib
        values = values.reshape(-1, 3)[:, :dimension] if is_vector else values
        arrays[element.attrib["Name"]] = values.astype(float if values.dtype.kind == "f" else values.dtype)
    return arrays
