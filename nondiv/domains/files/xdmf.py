"""XDMF, as meshio and DOLFINx write it."""

from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from nondiv.domains.files.cleaning import (
    CellGroup,
)
from nondiv.domains.files.common import (
    AGAIN,
    Contents,
    blocks_of,
    could_be_tags,
    evident_tags,
    file_content,
    integer_arrays,
    points_of,
    xml_root,
)
from nondiv.support.errors import DomainError

if TYPE_CHECKING:
    import meshio


def read_xdmf(file: Path) -> Contents:
    root = xml_root(file_content(file))
    grid = _mesh_grid(root)
    mesh = _read_grid(file, grid, grid)
    tag_name = evident_tags(integer_arrays(mesh))
    blocks = blocks_of(mesh, tag_name)
    if tag_name is None:
        blocks += _meshtags(file, root, grid)
    return points_of(mesh), blocks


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


def _read_grid(file: Path, grid: Element, mesh_grid: Element) -> "meshio.Mesh":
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


def _data_item(file: Path, parent: Element) -> np.ndarray:
    from meshio.xdmf.main import XdmfReader

    (item,) = parent.findall("DataItem")
    storage = item.attrib.setdefault("Format", "XML")
    if storage == "HDF":
        _require_data_file(file, item)
    elif storage == "XML":
        item.set("Precision", "8")  # the default would round coordinates to single precision
    try:
        return XdmfReader(file)._read_data_item(item)  # noqa: SLF001
    except OSError as error:
        raise DomainError(
            f"its data file is truncated, damaged or still open for writing ({error}); "
            f"close it, or {AGAIN}"
        ) from error


def _mixed_cells(stream: np.ndarray) -> list[tuple[str, np.ndarray]]:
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


def _meshtags(file: Path, root: Element, mesh_grid: Element) -> list[CellGroup]:
    """The tagged cells, which DOLFINx lists again in a grid of their own."""
    grids = {
        grid.get("Name", ""): grid
        for grid in root.iterfind("Domain/Grid[Attribute]")
        if grid is not mesh_grid and _cell_type(grid) == _cell_type(mesh_grid)
    }
    name = evident_tags(grids)
    if name is None:
        return []
    tagged = _read_grid(file, grids[name], mesh_grid)
    arrays = [key for key, (values, *_) in tagged.cell_data.items() if could_be_tags(values, True)]
    return blocks_of(tagged, evident_tags(arrays))


def _cell_type(grid: Element) -> str | None:
    topology = grid.find("Topology")
    return None if topology is None else topology.get("TopologyType", topology.get("Type"))
