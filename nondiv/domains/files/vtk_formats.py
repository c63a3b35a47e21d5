"""VTU and legacy VTK files, which VTK reads once they are known to be whole."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from nondiv.domains.files.cleaning import NO_CELLS
from nondiv.domains.files.common import AGAIN, file_content, tags_among, xml_root
from nondiv.domains.files.isolation import read_apart
from nondiv.domains.files.shapes import POINT, CellGroup, Contents, Numbers, Tags, shape_named
from nondiv.support.errors import DomainError
from nondiv.support.types import Record

_END = b"</VTKFile>"
# Boxes list their corners row by row.
_BOXES = {"vtkPixel": ("quad", [0, 1, 3, 2]), "vtkVoxel": ("hex", [0, 1, 3, 2, 4, 5, 7, 6])}
_CHAINS = {"vtkPolyLine": ("line", 2), "vtkTriangleStrip": ("triangle", 3)}


def read_vtu(file: Path) -> Contents:
    """The contents of a .vtu file."""
    content = file_content(file)
    if _END not in content:
        raise DomainError(f"it has no </VTKFile>, so it is truncated or not VTU; {AGAIN}")
    head, mark, appended = content.partition(b"<AppendedData")  # Appended data are not XML.
    root = xml_root(head + _END if mark else head)
    piece = _only_piece(root)
    _tidy(piece)
    _carry_plane_points(piece)
    content = ElementTree.tostring(root).removesuffix(_END) + (mark + appended or _END)
    return _contents(read_apart("VTK", file, "VTU", content))


def read_legacy_vtk(file: Path) -> Contents:
    """The contents of a .vtk file."""
    content = file_content(file)
    if not content.lower().startswith(b"# vtk datafile"):
        raise DomainError(
            f"it does not start with '# vtk DataFile', so it is not legacy VTK; {AGAIN}"
        )
    # VTK takes a last number that no line end follows for a fault.
    found = read_apart(
        "VTK", file, "legacy", content + b"\n" * bool(re.search(rb"(?im)^ascii", content[:1024]))
    )
    return _contents(found)


def _only_piece(root: Element) -> Element:
    pieces = root.findall("UnstructuredGrid/Piece")
    if root.find("UnstructuredGrid") is None:
        raise DomainError(f"it holds {root.get('type')}; save it as an UnstructuredGrid")
    if len(pieces) > 1:  # They do not share their nodes.
        raise DomainError("it has several pieces; merge them into one (ParaView: Merge Blocks)")
    if not pieces or int(pieces[0].get("NumberOfCells", 1)) == 0:
        raise DomainError(NO_CELLS)
    return pieces[0]


def _tidy(piece: Element) -> None:
    """Forestall what VTK would pass over in silence: further CellData, and surplus cells."""
    blocks = piece.findall("CellData")
    for block in blocks[1:]:
        blocks[0].extend(block)
        blocks[0].attrib |= block.attrib
        piece.remove(block)
    types = piece.find("Cells/DataArray[@Name='types'][@format='ascii']")
    if types is not None:
        found, announced = len((types.text or "").split()), int(piece.get("NumberOfCells", 0))
        if found != announced:
            raise DomainError(f"it has {found} cells but announces {announced}; {AGAIN}")


def _carry_plane_points(piece: Element) -> None:
    """VTK refuses points with two coordinates, but reads them as point data."""
    plane = piece.find("Points/DataArray[@NumberOfComponents='2']")
    if plane is None:
        return
    for block in piece.findall("Points") + piece.findall("PointData"):
        piece.remove(block)
    plane.set("Name", "plane points")
    SubElement(piece, "PointData").append(plane)
    form = {"type": "Float64", "NumberOfComponents": "3", "format": "ascii"}
    zeros = SubElement(SubElement(piece, "Points"), "DataArray", form)
    zeros.text = "0 0 0 " * int(piece.get("NumberOfPoints", 0))


def _contents(found: Record) -> Contents:
    if not found["blocks"]:
        raise DomainError(NO_CELLS)
    tags = tags_among(found["arrays"], found["count"])
    groups = [
        _group(name, nodes, tags[cells], edges)
        for name, cells, nodes, edges in found["blocks"]
        if name != "vtkEmptyCell"
    ]
    return Contents(found["points"], groups)


def _group(name: str, nodes: Numbers, tags: Tags, edges: list[list[int]]) -> CellGroup:
    if name in _BOXES:
        name, columns = _BOXES[name]
        nodes = nodes[:, columns]
    elif name in _CHAINS:
        name, width = _CHAINS[name]
        links = np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1)
        nodes, tags = links.reshape(-1, width), np.repeat(tags, links.shape[1])
    count = nodes.shape[1]
    shape = shape_named(name, count)
    if shape is not POINT and (max(map(max, edges)) >= count if edges else count > shape.corners):
        raise DomainError(f"it has cells of type {name} with {count} nodes; {AGAIN}")
    return CellGroup(shape, nodes, tags, tuple(map(tuple, edges)) or shape.edges)
