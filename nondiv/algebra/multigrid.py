"""Multigrid: from an unknown's own space to P1, and on through the ancestors of the vertices.

Where the ancestors end on a large mesh, as for a mesh from a file, algebraic multigrid takes over.
All coarse operators are Galerkin products, so the levels need not be meshes.
"""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nondiv.algebra.coarsening import interpolations
from nondiv.algebra.constraints import blocked, distributed_matrix
from nondiv.algebra.direct import DIRECT_UP_TO, lu_options
from nondiv.algebra.linear_problem import CoarseSpace
from nondiv.algebra.system import CoarseLevel, System, without_inodes

_DETACHED = 1e-30  # The stiffness of a vertex that copies another. It must not hold its parents.
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_AMG = _SMOOTHER | {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 400,
}


def _prefixed(prefix: str, options: dict[str, object]) -> dict[str, object]:
    return {prefix + name: value for name, value in options.items()}


def _embedding(fine: fem.FunctionSpace, coarse: fem.FunctionSpace) -> sparse.csr_array:
    """The owned rows of the matrix that writes P1 functions in the nodal space `fine`."""
    points = fine.ufl_element().basix_element.points
    table = coarse.ufl_element().basix_element.tabulate(0, points)[0, ..., 0]
    table[np.abs(table) < 1e-12] = 0.0
    nodes, index_map = fine.dofmap.list, fine.dofmap.index_map
    holder = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    holder[nodes.ravel()] = np.arange(nodes.size)
    cell, local = np.divmod(holder[: index_map.size_local], len(points))
    vertices = coarse.dofmap.index_map.local_to_global(coarse.dofmap.list[cell].ravel())
    starts = np.arange(len(cell) + 1) * table.shape[1]
    shape = (len(cell), coarse.dofmap.index_map.size_global)
    scalar = sparse.csr_array((table[local].ravel(), vertices, starts), shape=shape)
    scalar.eliminate_zeros()
    return blocked(scalar, fine.dofmap.index_map_bs)


def _linear_level(system: System, i: int, coarse: CoarseSpace) -> CoarseLevel:
    """That of P1. It keeps whole nodes: what is fixed is projected out of the interpolation, and
    gets a stiffness of its own."""
    unknown, comm, keep = system.unknowns[i], system.comm, system.keep
    nodes, width = coarse.space.dofmap.index_map, coarse.space.dofmap.index_map_bs
    owned, start = nodes.size_local * width, nodes.local_range[0] * width

    def placed(square: sparse.csr_array) -> PETSc.Mat:
        entries = square.data, square.indices + start, square.indptr
        rows = sparse.csr_array(entries, shape=(owned, nodes.size_global * width))
        return keep(distributed_matrix(comm, rows, owned, width, width))

    first, last = system.rhs[i].getOwnershipRange()
    scale = system.scales[i].array
    unscale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    embedding = _embedding(unknown.function.function_space, coarse.space)
    if unknown.constraint.dropped is None:
        embedding = unknown.constraint.rows[:, first:last].T.tocsr() @ embedding
    embedding.data *= np.repeat(unscale, np.diff(embedding.indptr))
    rows, sources = coarse.constraint.rows, coarse.constraint.sources
    if sources is None:
        free = (rows @ rows.T).tocsr()
        projection, share = placed(free), np.ones(owned)
    else:
        free = sparse.diags_array(rows.diagonal(start), format="csr")
        projection = keep(distributed_matrix(comm, rows, owned))
        share = np.where(sources[:owned] == start + np.arange(owned), 1.0, _DETACHED)
    interpolation = system.keep_to_the_end(
        keep(distributed_matrix(comm, embedding, owned, 1, width)).matMult(projection)
    )

    galerkin = system.blocks[i, i].ptap(interpolation)
    stiffness = keep(galerkin.getDiagonal()).array.reshape(-1, width).sum(axis=1)
    stiffness = np.repeat(np.where(stiffness > 0, stiffness, 1.0), width)
    stiffness = sparse.diags_array(share * stiffness)
    operator = system.keep_to_the_end(galerkin.copy())  # Without the product's work arrays.
    galerkin.destroy()
    fixed = placed((stiffness @ (sparse.eye_array(owned) - free)).tocsr())
    operator.axpy(1.0, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    operator.setBlockSize(width)
    return interpolation, operator


def _coarse_levels(system: System, i: int) -> list[CoarseLevel]:
    make, keep = system.unknowns[i].coarse, system.keep_to_the_end
    assert make is not None
    coarse = make()
    levels, width = [_linear_level(system, i, coarse)], coarse.space.dofmap.index_map_bs
    for step in interpolations(system.comm, coarse.parents, coarse.weights, width):
        levels.append((keep(step), keep(levels[-1][1].ptap(step))))
    for _, operator in levels:
        without_inodes(operator)
    return levels


class Hierarchy:
    """The levels below block (i, i) of a system, which keeps them for its transpose. Collective."""

    def __init__(self, system: System, i: int) -> None:
        if i not in system.coarse_levels:
            system.coarse_levels[i] = _coarse_levels(system, i)
        self._system, self._levels = system, system.coarse_levels[i]
        bottom, operator = lu_options(system.comm), self._levels[-1][1]
        if operator.size[0] > DIRECT_UP_TO[system.problem.mesh.topology.dim]:
            bottom = _AMG
            if system.problem.symmetric:
                operator.setOption(PETSc.Mat.Option.SPD, True)
        # Smoothing only on the way up needs no residuals: a tenth more iterations, a third cheaper.
        self.options = _SMOOTHER | {"pc_mg_type": "kaskade"}
        self.options |= _prefixed("mg_coarse_", bottom | {"ksp_type": "preonly"})

    def install(self, pc: PETSc.PC) -> None:
        """Make `pc` the multigrid cycle on these levels."""
        pc.setType("mg")
        pc.setMGLevels(len(self._levels) + 1)
        for level, (interpolation, operator) in enumerate(reversed(self._levels)):
            pc.setMGInterpolation(level + 1, interpolation)
            self._system.keep(pc.getMGSmoother(level)).setOperators(operator)


class Preconditioner:
    """For a whole system. Several unknowns get a block form: diagonal for CG, else triangular.

    Attributes:
        options: The PETSc options that it needs.
    """

    def __init__(self, system: System, definite: bool) -> None:
        self._system, unknowns = system, system.unknowns
        self._hierarchies = {i: Hierarchy(system, i) for i, u in enumerate(unknowns) if u.coarse}
        if len(unknowns) == 1:
            self.options = self._hierarchies[0].options
            return
        self.options = {"pc_fieldsplit_type": "additive" if definite else "multiplicative"}
        for i, unknown in enumerate(unknowns):
            if i in self._hierarchies:
                own = self._hierarchies[i].options
            elif unknown.schur:
                own = {"pc_type": "sor"}
            else:
                own = _AMG
                self._declare_constants(i)
            self.options |= _prefixed(f"fieldsplit_{i}_", own | {"ksp_type": "preonly"})

    def install(self, ksp: PETSc.KSP) -> None:
        """Set up `ksp`, once the options are in PETSc's database."""
        keep = self._system.keep
        pc = keep(ksp.getPC())
        if len(self._system.unknowns) == 1:
            self._hierarchies[0].install(pc)
            ksp.setFromOptions()
            return
        pc.setType("fieldsplit")
        rows = keep(pc.getOperators()[1]).getNestISs()[0]
        pc.setFieldSplitIS(*((str(i), keep(row)) for i, row in enumerate(rows)))
        ksp.setFromOptions()
        pc.setUp()
        blocks = list(map(keep, pc.getFieldSplitSubKSP()))
        for i, hierarchy in self._hierarchies.items():
            hierarchy.install(keep(blocks[i].getPC()))
            blocks[i].setFromOptions()

    def _declare_constants(self, i: int) -> None:
        """The Schur block of a multiplier's multiplier is a Laplacian with natural conditions."""
        system = self._system
        constant = system.ones(i)
        constant.normalize()
        kernel = system.keep(PETSc.NullSpace().create(vectors=[constant], comm=system.comm))
        system.schur_blocks[i].setNearNullSpace(kernel)
        system.schur_blocks[i].shift(1e-6)
