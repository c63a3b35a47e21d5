"""Multigrid for one unknown: from its own space to P1, and algebraic multigrid from there.

It needs no hierarchy of meshes, so it serves files, graded meshes and fitted meshes alike.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nondiv.algebra.constraints import distributed
from nondiv.algebra.system import System

_AMG = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 400,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_TWO_LEVEL = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
} | {f"mg_coarse_{name}": value for name, value in _AMG.items()}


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
    return sparse.kron(scalar, sparse.eye_array(fine.dofmap.index_map_bs), format="csr")


def _two_level(pc: Any, system: System, i: int) -> None:
    """Make `pc` a two-level method for block (i, i), with AMG on its coarse level."""
    unknown, comm, keep = system.unknowns[i], system.comm, system.keep
    assert unknown.coarse is not None
    space, constraint = unknown.coarse()
    width = space.dofmap.index_map_bs
    owned = space.dofmap.index_map.size_local * width
    # The coarse level keeps whole nodes, as aggregation needs; `free` projects out what is fixed.
    free = (constraint.rows @ constraint.rows.T).tocsr()
    start = space.dofmap.index_map.local_range[0] * width
    shape = (owned, space.dofmap.index_map.size_global * width)

    def placed(square: sparse.csr_array) -> PETSc.Mat:
        rows = sparse.csr_array((square.data, square.indices + start, square.indptr), shape=shape)
        return keep(distributed(comm, rows, owned, width))

    restriction = unknown.constraint.rows.T.tocsr()
    first = system.rhs[i].getOwnershipRange()[0]
    restriction = restriction[first : first + unknown.constraint.owned]
    embedding = restriction @ _embedding(unknown.function.function_space, space)
    interpolation = keep(keep(distributed(comm, embedding, owned, width)).matMult(placed(free)))
    inverse_scale = keep(system.scales[i].copy())
    inverse_scale.reciprocal()
    interpolation.diagonalScale(inverse_scale)

    galerkin = system.blocks[i, i].ptap(interpolation)
    stiffness = keep(galerkin.getDiagonal()).array.reshape(-1, width).sum(axis=1)
    stiffness = sparse.diags_array(np.repeat(np.where(stiffness > 0, stiffness, 1.0), width))
    fixed = placed((stiffness @ (sparse.eye_array(owned) - free)).tocsr())
    operator = keep(galerkin.copy())
    galerkin.destroy()
    operator.axpy(1.0, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    operator.setBlockSize(width)
    if system.equations.symmetric:
        operator.setOption(PETSc.Mat.Option.SPD, True)

    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    keep(pc.getMGCoarseSolve()).setOperators(operator)


def precondition(pc: Any, system: System, definite: bool) -> dict[str, Any]:
    """Start to set up `pc` for the whole system; returns the PETSc options that it needs.

    Several unknowns get a block preconditioner: diagonal for CG, and else lower triangular.
    """
    if len(system.unknowns) == 1:
        _two_level(pc, system, 0)
        return _TWO_LEVEL
    pc.setType("fieldsplit")
    rows = system.keep(pc.getOperators()[1]).getNestISs()[0]
    pc.setFieldSplitIS(*((str(i), system.keep(row)) for i, row in enumerate(rows)))
    options: dict[str, Any] = {"pc_fieldsplit_type": "additive" if definite else "multiplicative"}
    for i, unknown in enumerate(system.unknowns):
        own = _TWO_LEVEL if unknown.coarse else {"pc_type": "sor"} if unknown.schur else _AMG
        options |= {
            f"fieldsplit_{i}_{name}": v for name, v in (own | {"ksp_type": "preonly"}).items()
        }
    return options


def finish(ksp: Any, system: System) -> None:
    """Set up the blocks, whose solvers exist only once the options have been read."""
    if len(system.unknowns) == 1:
        return
    for i, unknown in enumerate(system.unknowns):
        if not unknown.coarse and not unknown.schur:
            constant = system.keep(system.scales[i].copy())
            constant.reciprocal()
            constant.normalize()
            kernel = system.keep(PETSc.NullSpace().create(vectors=[constant], comm=system.comm))
            system.stand_ins[i].setNearNullSpace(kernel)
            system.stand_ins[i].shift(1e-6)
    pc = system.keep(ksp.getPC())
    pc.setUp()
    for i, block in enumerate(map(system.keep, pc.getFieldSplitSubKSP())):
        if system.unknowns[i].coarse:
            _two_level(system.keep(block.getPC()), system, i)
            block.setFromOptions()
