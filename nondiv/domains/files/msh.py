"""Gmsh's formats 2.2 and 4.1."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nondiv.domains.files.cleaning import (
    NO_CELLS,
    CellGroup,
)
from nondiv.domains.files.common import (
    AGAIN,
    Contents,
    block_of,
    blocks_of,
    file_content,
    parse,
    points_of,
)
from nondiv.support.errors import DomainError
from nondiv.support.types import Entry

if TYPE_CHECKING:
    import meshio

type _Groups = dict[tuple[int, int], list[int]]

PARAMETRIC = "it has parametric nodes; save it with Mesh.SaveParametric = 0"
_SECTION_START = re.compile(rb"^\$(\w+)\r?\n", re.MULTILINE)


def read_gmsh(file: Path) -> Contents:
    import meshio

    content = file_content(file)
    version, binary = _gmsh_header(content)
    sections = _gmsh_sections(content if binary else _tidy_lines(content))
    _require_plain_mesh(sections)
    if version == 2 and binary:
        sections["Nodes"] = _without_gaps(sections["Nodes"])
    if not binary:
        _require_announced_lines(sections["Elements"], version)
    # Without $Entities: meshio fails on them if only some are in physical groups.
    essentials = b"".join(
        b"$%b\n%b$End%b\n" % (name.encode(), sections[name], name.encode())
        for name in ("MeshFormat", "Nodes", "Elements")
    )
    mesh = parse(meshio.gmsh.read, essentials)
    if version == 2:
        return points_of(mesh), blocks_of(mesh, "gmsh:physical")
    return points_of(mesh), _blocks_by_group(mesh, _physical_groups(sections, binary))


def _gmsh_header(content: bytes) -> tuple[int, bool]:
    """The major version of the format, and whether the file is binary."""
    header = re.search(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+\d", content)
    if header is None:
        raise DomainError(
            "it has no complete $MeshFormat header, so it is truncated or not a Gmsh mesh; "
            "save it from Gmsh in format 4.1 or 2.2"
        )
    version = header[1].decode()
    if version != "4.1" and version.split(".")[0] != "2":
        raise DomainError(f"it is in Gmsh's format {version}; save it in format 4.1 or 2.2")
    return int(version[0]), header[2] == b"1"


def _tidy_lines(text: bytes) -> bytes:
    """The text without blank lines, indentation or foreign line ends."""
    return b"\n".join(filter(None, map(bytes.strip, text.splitlines()))) + b"\n"


def _gmsh_sections(content: bytes) -> dict[str, bytes]:
    """The body of each section. That every one is closed is what rules out truncation."""
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION_START.search(content, position):
        name = start[1].decode()
        position = content.find(b"$End" + start[1], start.end())
        if position < 0:
            raise DomainError(f"it is truncated, as ${name} has no $End{name}; {AGAIN}")
        body = content[start.end() : position]
        if sections.setdefault(name, body) != body and name in ("Nodes", "Elements"):
            raise DomainError(f"it has several ${name} sections; open it in Gmsh and save it")
        position += len("$End")
    return sections


def _require_plain_mesh(sections: dict[str, bytes]) -> None:
    if "PartitionedEntities" in sections:
        raise DomainError("it is partitioned; save it from Gmsh without partitions")
    if "ParametricNodes" in sections:
        raise DomainError(PARAMETRIC)
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise DomainError(
                f"it has no ${name}, so it is truncated or was saved before meshing; "
                "mesh it (gmsh -2 or -3) and save again"
            )
        if re.match(rb"0\s|\x00{8}", sections[name]):
            raise DomainError(NO_CELLS)


def _require_announced_lines(elements: bytes, version: int) -> None:
    """meshio silently skips the elements beyond the announced number."""
    counts = elements[: elements.index(b"\n")].split()
    announced = int(counts[0]) if version == 2 else int(counts[0]) + int(counts[1])
    found = elements.count(b"\n") - 1
    if found != announced:
        raise DomainError(f"$Elements has {found} lines but announces {announced}; {AGAIN}")


def _without_gaps(nodes: bytes) -> bytes:
    """Binary 2.2 nodes, padded with unusable ones: meshio insists on the numbers 1, 2, ..."""
    record = np.dtype([("number", "i4"), ("point", "f8", 3)])
    count, _, data = nodes.partition(b"\n")
    given = np.frombuffer(data, dtype=record, count=int(count))
    padded = np.empty(given["number"].max(), dtype=record)
    padded["number"] = np.arange(1, len(padded) + 1)
    padded["point"] = np.nan
    padded[given["number"] - 1] = given
    return b"%d\n%b\n" % (len(padded), padded.tobytes())


def _physical_groups(sections: dict[str, bytes], binary: bool) -> _Groups:
    """The physical tags of each (dimension, entity) of a 4.1 file."""
    if "Entities" not in sections:
        return {}
    size = "u" + sections["MeshFormat"].split()[2].decode()
    take = _number_reader(sections["Entities"], binary)
    groups = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (entity,) = take("i4", 1)
            take("f8", 6 if dimension else 3)  # its bounding box
            # The sign of a physical tag is only an orientation.
            groups[dimension, entity] = [abs(tag) for tag in take("i4", *take(size, 1))]
            if dimension:
                take("i4", *take(size, 1))  # the entities on its boundary
    return groups


def _number_reader(body: bytes, binary: bool) -> Callable[..., list[Entry]]:
    """A function of a NumPy type code and a count that returns the next numbers."""
    stream, words = io.BytesIO(body), iter(body.split())

    def take(code: str, count: int) -> list[Entry]:
        if binary:
            return np.frombuffer(stream.read(np.dtype(code).itemsize * count), code, count).tolist()
        convert = float if code == "f8" else int
        return [convert(next(words)) for _ in range(count)]

    return take


def _blocks_by_group(mesh: "meshio.Mesh", groups: _Groups) -> list[CellGroup]:
    """Each entity's cells once for each of its groups, as format 2.2 lists them."""
    return [
        block_of(cells, tag)
        for cells, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"])
        for tag in groups.get((cells.dim, int(entities[0]))) or [0]
    ]
