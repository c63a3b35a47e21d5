"""A function on one mesh, evaluated on the descendants of its cells on whichever rank."""

import numpy as np
from dolfinx import fem

from nondiv.geometry.cells import Tensor, corners_of, dot, owned_count
from nondiv.geometry.keys import fingerprints
from nondiv.geometry.locate import geometry_of, pull_back, tabulate
from nondiv.parallel import Comm, Directory


class Carried:
    """A snapshot of a function: each cell's polynomial under the cell's fingerprint. Collective.

    Nothing is interpolated, so values survive refinement and repartitioning exactly.
    """

    def __init__(self, function: fem.Function, comm: Comm) -> None:
        space = function.function_space
        cells = np.arange(owned_count(space.mesh))
        function.x.scatter_forward()
        self.geometry, nodes = geometry_of(space.mesh, cells)
        self.element = space.ufl_element().basix_element
        nodal = function.x.array.reshape(-1, space.dofmap.index_map_bs)[space.dofmap.list[cells]].T
        self.shapes = nodes.shape[:2], nodal.shape[:2]
        rows = np.vstack([np.concatenate(nodes), np.concatenate(nodal)]).T
        self.table = Directory(comm, fingerprints(corners_of(space.mesh, cells)), rows)

    def fetch(self, keys: np.ndarray) -> "Fetched":
        """The polynomials of the cells with these fingerprints. Collective."""
        distinct = np.unique(keys)
        return Fetched(self, distinct, np.ascontiguousarray(self.table[distinct].T))


class Fetched:
    """The part of a `Carried` function that this rank needs."""

    def __init__(self, carried: Carried, keys: np.ndarray, columns: np.ndarray) -> None:
        self._carried, self._keys = carried, keys
        geometry, nodal = carried.shapes
        self._nodes = columns[: np.prod(geometry)].reshape(*geometry, len(keys))
        self._nodal = columns[np.prod(geometry) :].reshape(*nodal, len(keys))

    def values(self, keys: np.ndarray, x: Tensor, axis: int | None = None) -> list[np.ndarray]:
        """The components at the points x of the cells `keys`, or their derivatives along `axis`."""
        index, element = np.searchsorted(self._keys, keys), self._carried.element
        nodal = self._nodal[..., index]
        if element.dim == 1:
            return [np.broadcast_to(c[0] * (axis is None), x[0].shape) for c in nodal]
        reference, inverse = pull_back(self._carried.geometry, self._nodes[..., index], x)
        table = tabulate(element, reference, int(axis is not None))
        basis = table[0] if axis is None else dot(table[1:], [row[axis] for row in inverse])
        return [dot(basis, component) for component in nodal]
