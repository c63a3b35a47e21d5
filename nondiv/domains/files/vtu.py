"""VTK's unstructured grids."""

import re
from pathlib import Path
from xml.etree import ElementTree

from nondiv.domains.files.cleaning import (
    NO_CELLS,
)
from nondiv.domains.files.common import (
    AGAIN,
    Contents,
    blocks_of,
    evident_tags,
    file_content,
    integer_arrays,
    parse,
    points_of,
    xml_root,
)
from nondiv.support.errors import DomainError


def read_vtu(file: Path) -> Contents:
    import meshio

    content = file_content(file)
    if b"</VTKFile>" not in content:
        raise DomainError(f"it has no </VTKFile>, so it is truncated or not VTU; {AGAIN}")
    if not re.search(rb"<AppendedData[^>]*raw", content):  # raw data are not XML
        content = ElementTree.tostring(xml_root(content))
    counts = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", content)
    if len(counts) > 1:  # meshio would keep only the last
        raise DomainError("it has several pieces; merge them into one (ParaView: Merge Blocks)")
    if counts == [b"0"]:
        raise DomainError(NO_CELLS)
    # meshio refuses the version that DOLFINx declares, which only reorders curved hexahedra.
    content = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d', rb"\g<1>1.0", content, count=1)
    mesh = parse(meshio.vtu.read, content)
    if sum(map(len, mesh.cells)) != int(counts[0]):  # meshio skips what it does not know
        raise DomainError(
            "it has cells of an unknown type; mesh with triangles, quadrilaterals or tetrahedra"
        )
    return points_of(mesh), blocks_of(mesh, evident_tags(integer_arrays(mesh)))
