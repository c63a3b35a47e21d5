"""What the readers of all formats share."""

import codecs
import re
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nondiv.domains.files.cleaning import (
    CellGroup,
)
from nondiv.support.errors import DomainError

if TYPE_CHECKING:
    import meshio

type Contents = tuple[NDArray[np.float64], list[CellGroup]]

AGAIN = "copy or export it again"
_TAG_NAMES = ("gmsh:physical", "cell_tags", "tags", "name_to_read", "CellEntityIds")
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk|Global\w*Ids?$", re.IGNORECASE)


def file_content(file: Path) -> bytes:
    """The file's bytes, without what Windows editors and shells add to text."""
    content = file.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise DomainError(f"the file is empty; {AGAIN}")
    return content


def xml_root(content: bytes) -> Element:
    # Only names can hold anything but ASCII, and one parser then serves every encoding.
    text = content.decode(errors="replace")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise DomainError(f"it is truncated or not XML ({error}); {AGAIN}") from error


def parse(read: Callable[[Path], "meshio.Mesh"], content: bytes) -> "meshio.Mesh":
    """Run a meshio reader on bytes. It uses numpy.fromfile, which needs a real file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh")
        copy.write_bytes(content)
        return read(copy)


def block_of(cells: "meshio.CellBlock", tags: ArrayLike) -> CellGroup:
    """A meshio cell block with one tag for all its cells or one for each."""
    ragged = cells.type.startswith("polyhedron")
    nodes = np.zeros((len(cells), 0)) if ragged else cells.data
    tags = np.broadcast_to(np.ravel(tags), len(cells))
    return CellGroup(cells.type, nodes.astype(np.int64), tags.astype(np.int32))


def blocks_of(mesh: "meshio.Mesh", tag_name: str | None) -> list[CellGroup]:
    tags = mesh.cell_data.get(tag_name, [0] * len(mesh.cells))
    return [block_of(cells, values) for cells, values in zip(mesh.cells, tags)]


def points_of(mesh: "meshio.Mesh") -> NDArray[np.float64]:
    return np.asarray(mesh.points, dtype=np.float64).reshape(len(mesh.points), -1)


def integer_arrays(mesh: "meshio.Mesh") -> list[str]:
    """The names of the cell data that could be tags."""
    return [
        name
        for name, arrays in mesh.cell_data.items()
        if not _BOOKKEEPING.match(name)
        and all(could_be_tags(values, name in _TAG_NAMES) for values in arrays)
    ]


def could_be_tags(values: np.ndarray, named_as_tags: bool) -> bool:
    # Converters often store tags as floats, but so is a constant coefficient stored.
    if values.size != len(values) or not (named_as_tags or values.dtype.kind in "iu"):
        return False
    return np.array_equal(values, values.astype(np.int32))


def evident_tags(candidates: Iterable[str]) -> str | None:
    """The candidate with a customary name, or else the only one."""
    names = list(candidates)
    only = names[0] if len(names) == 1 else None
    return next((name for name in _TAG_NAMES if name in names), only)
