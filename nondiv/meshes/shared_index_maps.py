"""Spaces that borrow an index map. A new one holds one of MPI's few communicators."""

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap

from nondiv.meshes.cells import Cells
from nondiv.support.parallel import everywhere


def _borrowing(space: fem.FunctionSpace, index_map: IndexMap) -> fem.FunctionSpace:
    """The same space on `index_map`, if that equals its own."""
    mesh, old = space.mesh, space.dofmap
    equal = old.index_map.local_range == index_map.local_range and np.array_equal(
        old.index_map.ghosts, index_map.ghosts
    )
    if not everywhere(mesh.comm, equal):
        return space
    nodes = graph.adjacencylist(np.array(old.list))._cpp_object  # noqa: SLF001
    dofmap = cpp.fem.DofMap(old.dof_layout, index_map, old.index_map_bs, nodes, old.bs)
    parts = mesh._cpp_object, space.element._cpp_object, dofmap  # noqa: SLF001
    return fem.FunctionSpace(mesh, space.ufl_element(), cpp.fem.FunctionSpace_float64(*parts))


def cellwise_function(cells: Cells, values: np.ndarray, name: str = "f") -> fem.Function:
    """The DG0 function with these rows on the owned cells, on the cells' index map. Collective."""
    element = basix.ufl.element("DG", cells.type, 0, shape=values.shape[1:])
    space = fem.functionspace(cells.mesh, element)
    space = _borrowing(space, cells.mesh.topology.index_map(cells.dim))
    function = fem.Function(space, name=name)
    function.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list[: cells.count, 0]] = values
    function.x.scatter_forward()
    return function


def sharing_nodes(function: fem.Function | None, other: fem.Function) -> fem.Function | None:
    """`function`, on the index map of `other` where that is possible. Collective."""
    if function is None:
        return None
    space = _borrowing(function.function_space, other.function_space.dofmap.index_map)
    if space is function.function_space:
        return function
    result = fem.Function(space, name=function.name)
    result.x.array[:] = function.x.array
    return result


def copy_of(function: fem.Function) -> fem.Function:
    """With the same name, on the same space."""
    result = function.copy()
    result.name = function.name
    return result
