"""The facets of simplices."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices


def boundary_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """For each owned boundary facet, its cell and its number in that cell. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(topology)
    links = topology.connectivity(dim - 1, dim)
    cells = links.array[links.offsets[facets]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return cells, np.argmax(of_cells[cells] == facets[:, None], axis=1)


def facet_vertices(dim: int) -> np.ndarray:
    """The vertices of each facet of a simplex. Facet i lies opposite vertex i."""
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    return np.array(basix.topology(cell)[dim - 1])


def area_normals(facets: np.ndarray) -> np.ndarray:
    """Normals by the right-hand rule, of a length proportional to the facet's size."""
    first = facets[:, 1] - facets[:, 0]
    if facets.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, facets[:, 2] - facets[:, 0])
