"""Reading Gmsh, XDMF and VTU files into arrays, on one process.

meshio does the parsing. It trusts its input and refuses some ordinary files, so each reader
first checks that the file is whole and then shows meshio only the parts that it needs.
"""

import codecs
import contextlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from nondiv.errors import DomainError
from nondiv.geometry.cleaning import (
    NO_CELLS,
    Block,
    MeshArrays,
    clean,
    refuse_other_solids,
)

type _Contents = tuple[NDArray[np.float64], list[Block]]
type _Groups = dict[tuple[int, int], list[int]]

_FORMATS = "a Gmsh (.msh), XDMF (.xdmf) or VTU (.vtu) file"
_AGAIN = "copy or export it again"
_PARAMETRIC = "it has parametric nodes; save it with Mesh.SaveParametric = 0"
_TAG_NAMES = ("gmsh:physical", "cell_tags", "tags", "name_to_read", "CellEntityIds")
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk|Global\w*Ids?$", re.IGNORECASE)
_SECTION_START = re.compile(rb"^\$(\w+)\r?\n", re.MULTILINE)


def read_arrays(path: str | os.PathLike[str]) -> MeshArrays:
    """The mesh in a Gmsh (2.2 or 4.1), XDMF or VTU file, or a DomainError that says why not."""
    file = Path(path)
    try:
        reader = _reader_for(file)
        with _quiet(), _failures_explained():
            points, blocks = reader(file)
        return clean(points, blocks)
    except DomainError as error:
        raise _naming(file, str(error)) from error.__cause__
    except OSError as error:
        raise _naming(file, f"{error.strerror}; check the path and its permissions") from error


def _naming(file: Path, problem: str) -> DomainError:
    return DomainError(" ".join(f"Cannot read the mesh '{file}': {problem}.".splitlines()))


def _reader_for(file: Path) -> Callable[[Path], _Contents]:
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf, ".vtu": _read_vtu}
    readers |= dict.fromkeys((".msh2", ".msh22", ".msh4", ".msh41"), _read_gmsh)
    remedies = {".geo": "mesh it with gmsh -2 or -3 and give the .msh file"}
    remedies[".h5"] = "give the .xdmf file that belongs to it"
    extension = file.suffix.lower()
    if file.is_dir():
        raise DomainError(f"it is a directory; give the path of {_FORMATS}")
    if not file.is_file():
        raise DomainError(f"there is no such file in '{file.absolute().parent}'; check the path")
    if extension not in readers:
        cause = f"the extension '{file.suffix}' is unknown" if extension else "it has no extension"
        raise DomainError(f"{cause}; {remedies.get(extension, f'give {_FORMATS}')}")
    return readers[extension]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide meshio's remarks, and stop where older NumPy only warns of text that is no number."""
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", message="string or file could not be read")
        yield


@contextlib.contextmanager
def _failures_explained() -> Iterator[None]:
    """meshio meets bad input with whichever exception the next line of its code raises."""
    try:
        yield
    except (DomainError, ImportError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, KeyError):  # meshio's tables lack some of the curved solids
            refuse_other_solids(str(error))
        if str(error).startswith("parametric nodes"):
            raise DomainError(_PARAMETRIC) from error
        detail = f"{type(error).__name__}: {error}".rstrip(": ")[:120]
        raise DomainError(
            f"it is damaged, truncated or of an unsupported kind ({detail}); {_AGAIN}, "
            "for instance in Gmsh's format 4.1"
        ) from error


def _content(file: Path) -> bytes:
    """The file's bytes, without what Windows editors and shells add to text."""
    content = file.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise DomainError(f"the file is empty; {_AGAIN}")
    return content


def _xml(content: bytes) -> Element:
    # Only names can hold anything but ASCII, and one parser then serves every encoding.
    text = content.decode(errors="replace")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise DomainError(f"it is truncated or not XML ({error}); {_AGAIN}") from error


def _parse(read: Callable[[Path], Any], content: bytes) -> Any:
    """Run a meshio reader on bytes. It uses numpy.fromfile, which needs a real file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh")
        copy.write_bytes(content)
        return read(copy)


def _block(cells: Any, tags: Any) -> Block:
    """A meshio cell block with one tag for all its cells or one for each."""
    ragged = cells.type.startswith("polyhedron")
    nodes = np.zeros((len(cells), 0)) if ragged else cells.data
    tags = np.broadcast_to(np.ravel(tags), len(cells))
    return Block(cells.type, nodes.astype(np.int64), tags.astype(np.int32))


def _blocks(mesh: Any, tag_name: str | None) -> list[Block]:
    tags = mesh.cell_data.get(tag_name, [0] * len(mesh.cells))
    return [_block(cells, values) for cells, values in zip(mesh.cells, tags)]


def _points(mesh: Any) -> NDArray[np.float64]:
    return np.asarray(mesh.points, dtype=np.float64).reshape(len(mesh.points), -1)


def _integer_arrays(mesh: Any) -> list[str]:
    """The names of the cell data that could be tags."""
    return [
        name
        for name, arrays in mesh.cell_data.items()
        if not _BOOKKEEPING.match(name)
        and all(_could_be_tags(values, name in _TAG_NAMES) for values in arrays)
    ]


def _could_be_tags(values: NDArray[Any], named_as_tags: bool) -> bool:
    # Converters often store tags as floats, but so is a constant coefficient stored.
    if values.size != len(values) or not (named_as_tags or values.dtype.kind in "iu"):
        return False
    return np.array_equal(values, values.astype(np.int32))


def _evident_tags(candidates: Iterable[str]) -> str | None:
    """The candidate with a customary name, or else the only one."""
    names = list(candidates)
    only = names[0] if len(names) == 1 else None
    return next((name for name in _TAG_NAMES if name in names), only)


# Gmsh


def _read_gmsh(file: Path) -> _Contents:
    import meshio

    content = _content(file)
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
    mesh = _parse(meshio.gmsh.read, essentials)
    if version == 2:
        return _points(mesh), _blocks(mesh, "gmsh:physical")
    return _points(mesh), _blocks_by_group(mesh, _physical_groups(sections, binary))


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
            raise DomainError(f"it is truncated, as ${name} has no $End{name}; {_AGAIN}")
        body = content[start.end() : position]
        if sections.setdefault(name, body) != body and name in ("Nodes", "Elements"):
            raise DomainError(f"it has several ${name} sections; open it in Gmsh and save it")
        position += len("$End")
    return sections


def _require_plain_mesh(sections: dict[str, bytes]) -> None:
    if "PartitionedEntities" in sections:
        raise DomainError("it is partitioned; save it from Gmsh without partitions")
    if "ParametricNodes" in sections:
        raise DomainError(_PARAMETRIC)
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
        raise DomainError(f"$Elements has {found} lines but announces {announced}; {_AGAIN}")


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


def _number_reader(body: bytes, binary: bool) -> Callable[..., list[Any]]:
    """A function of a NumPy type code and a count that returns the next numbers."""
    stream, words = io.BytesIO(body), iter(body.split())

    def take(code: str, count: int) -> list[Any]:
        if binary:
            return np.frombuffer(stream.read(np.dtype(code).itemsize * count), code, count).tolist()
        convert = float if code == "f8" else int
        return [convert(next(words)) for _ in range(count)]

    return take


def _blocks_by_group(mesh: Any, groups: _Groups) -> list[Block]:
    """Each entity's cells once for each of its groups, as format 2.2 lists them."""
    return [
        _block(cells, tag)
        for cells, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"])
        for tag in groups.get((cells.dim, int(entities[0]))) or [0]
    ]


# VTU


def _read_vtu(file: Path) -> _Contents:
    import meshio

    content = _content(file)
    if b"</VTKFile>" not in content:
        raise DomainError(f"it has no </VTKFile>, so it is truncated or not VTU; {_AGAIN}")
    if not re.search(rb"<AppendedData[^>]*raw", content):  # raw data are not XML
        content = ElementTree.tostring(_xml(content))
    counts = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", content)
    if len(counts) > 1:  # meshio would keep only the last
        raise DomainError("it has several pieces; merge them into one (ParaView: Merge Blocks)")
    if counts == [b"0"]:
        raise DomainError(NO_CELLS)
    # meshio refuses the version that DOLFINx declares, which only reorders curved hexahedra.
    content = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d', rb"\g<1>1.0", content, count=1)
    mesh = _parse(meshio.vtu.read, content)
    if sum(map(len, mesh.cells)) != int(counts[0]):  # meshio skips what it does not know
        raise DomainError(
            "it has cells of an unknown type; mesh with triangles, quadrilaterals or tetrahedra"
        )
    return _points(mesh), _blocks(mesh, _evident_tags(_integer_arrays(mesh)))


# XDMF


def _read_xdmf(file: Path) -> _Contents:
    root = _xml(_content(file))
    grid = _mesh_grid(root)
    mesh = _read_grid(file, grid, grid)
    tag_name = _evident_tags(_integer_arrays(mesh))
    blocks = _blocks(mesh, tag_name)
    if tag_name is None:
        blocks += _meshtags(file, root, grid)
    return _points(mesh), blocks


def _mesh_grid(root: Element) -> Element:
    """The one grid with nodes of its own; of a time series, the first step."""
    later_steps = {
        grid
        for series in root.iterfind(".//Grid[@CollectionType='Temporal']")
        for step in series.findall("Grid")[1:]
        for grid in step.iter("Grid")
    }
    grids = [grid for grid in root.iterfind(".//Grid[Geometry]") if grid not in later_steps]
    if len(grids) != 1:
        raise DomainError(f"it holds {len(grids)} meshes; write exactly one mesh to the file")
    return grids[0]


def _read_grid(file: Path, grid: Element, mesh_grid: Element) -> Any:
    """A grid's cells and cell data on the mesh's nodes. meshio itself refuses a second grid."""
    import meshio
    from meshio.xdmf.common import xdmf_to_meshio_type

    (geometry,), (topology,) = mesh_grid.findall("Geometry"), grid.findall("Topology")
    kind, nodes = _cell_type(grid), _data_item(file, topology)
    cells = _mixed_cells(nodes) if kind == "Mixed" else [(xdmf_to_meshio_type[kind], nodes)]
    ends = np.cumsum([len(block) for _, block in cells])[:-1]
    data = {
        attribute.get("Name", ""): np.split(_data_item(file, attribute), ends)
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
    }
    return meshio.Mesh(_data_item(file, geometry), cells, cell_data=data)


def _data_item(file: Path, parent: Element) -> NDArray[Any]:
    from meshio.xdmf.main import XdmfReader

    (item,) = parent.findall("DataItem")
    storage = item.attrib.setdefault("Format", "XML")
    if storage == "HDF":
        _require_data_file(file, item)
    elif storage == "XML":
        item.set("Precision", "8")  # the default would round coordinates to single precision
    try:
        return XdmfReader(file)._read_data_item(item)
    except OSError as error:
        raise DomainError(
            f"its data file is truncated, damaged or still open for writing ({error}); "
            f"close it, or {_AGAIN}"
        ) from error


def _mixed_cells(stream: NDArray[Any]) -> list[tuple[str, NDArray[Any]]]:
    """The runs of equal cells in a mixed topology. meshio fails on points and curved cells."""
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    runs = []
    stream = stream.ravel().astype(np.int64)
    while len(stream):
        kind = xdmf_idx_to_meshio_type[stream[0]]
        # A cell is its type, for points and lines their number of nodes, and its nodes.
        head = 2 if kind in ("vertex", "line") else 1
        width = head + (stream[1] if head == 2 else num_nodes_per_cell[kind])
        # A bounded look ahead keeps the cost linear when the types alternate.
        count = min(max(len(stream) // width, 1), 4096)
        rows = stream[: count * width].reshape(count, width)
        rows = rows[np.logical_and.accumulate((rows[:, :head] == rows[0, :head]).all(axis=1))]
        runs.append((kind, rows[:, head:]))
        stream = stream[rows.size :]
    return runs


def _require_data_file(file: Path, item: Element) -> None:
    name = (item.text or "").strip().rpartition(":")[0]
    if not (file.resolve().parent / name).is_file():
        raise DomainError(f"its data file '{name}' is missing; keep the two files together")


def _meshtags(file: Path, root: Element, mesh_grid: Element) -> list[Block]:
    """The tagged cells, which DOLFINx lists again in a grid of their own."""
    grids = {
        grid.get("Name", ""): grid
        for grid in root.iterfind("Domain/Grid[Attribute]")
        if grid is not mesh_grid and _cell_type(grid) == _cell_type(mesh_grid)
    }
    name = _evident_tags(grids)
    if name is None:
        return []
    tagged = _read_grid(file, grids[name], mesh_grid)
    arrays = [key for key, (values, *_) in tagged.cell_data.items() if _could_be_tags(values, True)]
    return _blocks(tagged, _evident_tags(arrays))


def _cell_type(grid: Element) -> str | None:
    topology = grid.find("Topology")
    return None if topology is None else topology.get("TopologyType", topology.get("Type"))
