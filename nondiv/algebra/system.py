"""A block system PᵀKP y = Pᵀ(F − Kx) for the correction y of some constrained functions x."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from types import TracebackType

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from nondiv.algebra.assembly import (
    CellMatrices,
    NodalLoad,
    assemble_cell_matrices,
    fill,
    preallocated_matrix,
)
from nondiv.algebra.bordering import Border, Deflation, make_invertible
from nondiv.algebra.constraints import distributed_matrix
from nondiv.algebra.jit import compiled
from nondiv.algebra.linear_problem import LinearProblem
from nondiv.support.errors import NondivError
from nondiv.support.limits import failed_allocation
from nondiv.support.parallel import anywhere
from nondiv.support.tensors import GENERIC_DIRECTION

type CoarseLevel = tuple[PETSc.Mat, PETSc.Mat]
"""The interpolation from a level of multigrid, and the operator there."""


def without_inodes(matrix: PETSc.Mat) -> None:
    """PETSc's kernels for rows with a common pattern run at half the speed of the plain ones."""
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)


class System(ExitStack):
    """The assembled equations, scaled to a unit diagonal. Collective.

    It owns every PETSc object of a solve, and destroys them on exit, on all ranks together.
    """

    deflation: Deflation  # That of a Krylov method, if the problem has a border.

    def __init__(self, problem: LinearProblem) -> None:
        super().__init__()
        self._for_solver = False
        self.problem, self.unknowns = problem, problem.unknowns
        self.comm = problem.mesh.comm
        self.callback(PETSc.garbage_cleanup, self.comm)
        self.P = [
            self.keep(
                distributed_matrix(self.comm, unknown.constraint.rows, unknown.constraint.owned)
            )
            for unknown in self.unknowns
        ]
        self.blocks: dict[tuple[int, int], PETSc.Mat] = {}
        self.schur_blocks: dict[int, PETSc.Mat] = {}
        self.coarse_levels: dict[int, list[CoarseLevel]] = {}  # Of multigrid, for block (i, i).
        self.scales: list[PETSc.Vec] = []
        self.solver: PETSc.KSP = None
        self.kind, self.transposed = "direct", False
        self.refillable = False
        self.verified = False  # Whether a solve with this matrix has passed its check.
        self.borders: list[Border] = []  # Those of the matrix and of its transpose.

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> bool | None:
        alone = error and not isinstance(error, NondivError) and failed_allocation(error)
        if alone and self.comm.size > 1:
            return None  # Destroying is collective, and would wait for ranks that have gone on.
        return super().__exit__(kind, error, trace)

    @property
    def direct(self) -> bool:
        """Whether it is solved by a factorisation."""
        return self.kind in ("direct", "unpivoted")

    def keep(self, thing: PETSc.Object) -> PETSc.Object:
        """The object, which is now destroyed with the system or with its solver."""
        (self._solver_parts if self._for_solver else self).callback(thing.destroy)
        return thing

    def keep_to_the_end(self, thing: PETSc.Object) -> PETSc.Object:
        """Like `keep`, for what later solvers use too."""
        self.callback(thing.destroy)
        return thing

    @contextmanager
    def making_solver(self) -> Iterator[None]:
        """What is kept meanwhile goes with the solver, which replaces any earlier one."""
        self._solver_parts.close()
        self._for_solver = True
        try:
            yield
        finally:
            self._for_solver = False

    def transpose(self) -> None:
        """For a single unknown. Keeping both, each with its multigrid, would double the memory."""
        self._solver_parts.close()
        self.blocks[0, 0] = self._transposed(self.blocks[0, 0])
        for levels in self.coarse_levels.values():  # (PᵀKP)ᵀ = PᵀKᵀP
            levels[:] = [(step, self._transposed(operator)) for step, operator in levels]
        self.solver, self.transposed = None, not self.transposed

    def _transposed(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """It takes the place of the `matrix`, which is destroyed."""
        result = self.keep(matrix.transpose(PETSc.Mat()))
        without_inodes(result)
        matrix.destroy()
        return result

    def assemble(self) -> None:
        """Make the `blocks` and the `rhs`."""
        problem = self.problem
        self.refillable = problem.reused and self.direct
        loads = [self.keep(P.createVecLeft()) for P in self.P]
        for (i, j), form in problem.matrix.items():
            self.blocks[i, j] = self._matrix(i, j, form, loads[i])
        for i, load in problem.load.items():
            loads[i].array[:] += self._assembled(load)[: loads[i].local_size]
        if anywhere(self.comm, bool(problem.facet_terms)):
            for i, vector in enumerate(loads):
                vector.array[:] += self._facet_load(i)[: vector.local_size]
        self.rhs = [self.keep(P.createVecRight()) for P in self.P]
        self._means = {i: self._vector(i, u.mean) for i, u in enumerate(self.unknowns) if u.mean}
        for i, mean in self._means.items():
            # Only mean-free test functions count.
            loads[i].axpy(-loads[i].sum() / mean.sum(), mean)
        for P, load, rhs in zip(self.P, loads, self.rhs):
            P.multTranspose(load, rhs)
        self._scale()
        if problem.border is not None:
            load, ones = self.keep(self.reduced(problem.border()).copy()), self.ones()
            make_invertible(self.blocks[0, 0], ones)
            self.borders = [Border(load, ones), Border(ones, load)]
        self._solver_parts = self.enter_context(ExitStack())

    def ones(self, i: int = 0) -> PETSc.Vec:
        """The function one, in the scaled unknowns of a scalar space."""
        result = self.keep(self.scales[i].copy())
        result.reciprocal()  # Which keeps the zeros.
        return result

    def refill(self, matrices: CellMatrices) -> None:
        """If it is `refillable`: take these matrices' sum."""
        matrix = self.blocks[0, 0]
        fill(matrix, self.unknowns[0].function.function_space, matrices)
        self._set_scale(0, matrix, self.scales[0])
        matrix.diagonalScale(self.scales[0], self.scales[0])
        self._fix_dropped(0, matrix)
        self.verified = False

    def _facet_load(self, i: int) -> np.ndarray:
        dofmap = self.unknowns[i].function.function_space.dofmap
        load = la.vector(dofmap.index_map, dofmap.index_map_bs)
        for terms in self.problem.facet_terms:
            terms.add_load(load, i, self.unknowns[i], terms.data)
        load.scatter_reverse(la.InsertMode.add)
        return load.array

    def _assembled(self, load: ufl.Form | NodalLoad) -> np.ndarray:
        if not isinstance(load, ufl.Form):
            return load()
        vector = fem.assemble_vector(compiled(load, self.comm))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array

    def _vector(self, i: int, form: ufl.Form) -> PETSc.Vec:
        result = self.keep(self.P[i].createVecLeft())
        result.array[:] = self._assembled(form)[: result.local_size]
        return result

    def _matrix(
        self, i: int, j: int, form: ufl.Form | CellMatrices, load: PETSc.Vec | None = None
    ) -> PETSc.Mat:
        """PᵢᵀKPⱼ; and `load` loses K times the guess."""
        test, trial = (
            (self.unknowns[n].function.function_space, self.unknowns[n].constraint) for n in (i, j)
        )
        space = test[0]
        if isinstance(form, ufl.Form):
            # Insertion by blocks takes less than half the time.
            kind = "baij" if i == j and space.dofmap.bs > 1 else "aij"
            K = self.keep(petsc.assemble_matrix(compiled(form, self.comm), kind=kind))
        elif self.refillable:
            K = self.keep(preallocated_matrix(*test))
            fill(K, space, form)
        else:
            K = self.keep(assemble_cell_matrices(test, trial, form))
        for terms in self.problem.facet_terms:
            values = terms.rows[i].transpose(0, 2, 1) @ terms.rows[j]
            rows, columns = (self.unknowns[n].coefficients(terms.cells) for n in (i, j))
            K.setValuesLocalRCV(rows, columns, values.reshape(len(rows), -1), addv=True)
        K.assemble()
        K.convert("aij")
        if not self.refillable:  # They halve the time of PETSc's ordering.
            without_inodes(K)
        if load is not None:
            guess = self.keep(K.createVecRight())
            guess.array[:] = -self.unknowns[j].function.x.array[: guess.local_size]
            K.multAdd(guess, load, load)
        if all(self.unknowns[n].constraint.dropped is not None for n in (i, j)):
            return K  # Scaling will zero the dropped rows and columns.
        if i == j:
            product = K.ptap(self.P[i])
        else:
            product = self.P[i].transposeMatMult(self.keep(K.matMult(self.P[j])))
        K.destroy()
        reduced = self.keep(product.copy())  # Without the product's work arrays.
        product.destroy()
        without_inodes(reduced)
        return reduced

    def _schur(self, i: int) -> PETSc.Mat:
        """An approximate Schur complement, for the missing diagonal block of a multiplier."""
        if self.unknowns[i].schur is not None:
            return self._matrix(i, i, self.unknowns[i].schur)
        # It constrains the multiplier before it, whose scaled Schur block has the diagonal −1.
        half = self.keep(self.blocks[i - 1, i].copy())
        half.diagonalScale(self.scales[i - 1])
        return self.keep(half.transposeMatMult(half))

    def _scale(self) -> None:
        """Make results independent of units, and of the grading of the mesh."""
        diagonal = []
        for i in range(len(self.unknowns)):
            if (i, i) not in self.blocks:
                self.schur_blocks[i] = self._schur(i)
            diagonal.append(self.blocks.get((i, i)) or self.schur_blocks[i])
            scale = self.keep(diagonal[i].createVecLeft())
            self._set_scale(i, diagonal[i], scale)
            self.scales.append(scale)
            self.rhs[i].pointwiseMult(self.rhs[i], scale)
        for (i, j), block in [
            *self.blocks.items(),
            *(((i, i), m) for i, m in self.schur_blocks.items()),
        ]:
            block.diagonalScale(self.scales[i], self.scales[j])
        for i, block in enumerate(diagonal):
            self._fix_dropped(i, block)

    def _set_scale(self, i: int, block: PETSc.Mat, scale: PETSc.Vec) -> None:
        size = np.abs(block.getDiagonal(scale).array)
        scale.array[:] = np.where(size > 0, size, 1.0) ** -0.5
        scale.array[self._dropped(i)] = 0.0

    def _fix_dropped(self, i: int, block: PETSc.Mat) -> None:
        entries = block.getDiagonal()
        entries.array[self._dropped(i)] = -1.0 if i in self.schur_blocks else 1.0
        block.setDiagonal(entries)
        entries.destroy()

    def _dropped(self, i: int) -> np.ndarray | slice:
        dropped = self.unknowns[i].constraint.dropped
        return slice(0) if dropped is None else dropped

    def operator(self, pinned: bool, schur_blocks: bool = False) -> PETSc.Mat:
        """The whole matrix. `pinned` fixes the constant of multipliers at one node."""
        count = len(self.unknowns)
        if count == 1:
            return self.blocks[0, 0]
        blocks = dict(self.blocks)
        for i, schur_block in self.schur_blocks.items():
            blocks[i, i] = schur_block if schur_blocks else self._pin(i, pinned)
        nest = [[blocks.get((i, j)) for j in range(count)] for i in range(count)]
        return self.keep(PETSc.Mat().createNest(nest, comm=self.comm))

    def _pin(self, i: int, wanted: bool) -> PETSc.Mat:
        entries = self.keep(self.rhs[i].duplicate())
        entries.zeroEntries()
        entries.array[self._dropped(i)] = -1.0
        unknown = self.unknowns[i]
        if unknown.mean and (wanted or unknown.inexact_mean):
            # By position, so that the choice does not depend on the rank count.
            points = unknown.function.function_space.tabulate_dof_coordinates()
            height = points[: entries.local_size] @ GENERIC_DIRECTION
            lowest = self.comm.allreduce((height.min(initial=np.inf), self.comm.rank), MPI.MINLOC)
            if lowest[1] == self.comm.rank:
                entries.array[height.argmin()] = -1.0
        start, stop = entries.getOwnershipRange()
        diagonal = entries.array.copy(), np.arange(start, stop), np.arange(stop - start + 1)
        rows = sparse.csr_array(diagonal, shape=(stop - start, entries.size))
        return self.keep(distributed_matrix(self.comm, rows, stop - start))

    def vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The right-hand side of all blocks, and a zero vector like it."""
        values = np.concatenate([rhs.array for rhs in self.rhs])
        rhs = self.keep(PETSc.Vec().createMPI((len(values), None), comm=self.comm))
        rhs.array[:] = values
        correction = self.keep(rhs.duplicate())
        correction.zeroEntries()
        return rhs, correction

    def reduced(self, load: ufl.Form | np.ndarray, i: int = 0) -> PETSc.Vec:
        """Another right-hand side for an unknown: from a form, or from its nodal values."""
        rhs, full = self.rhs[i], self._work[i][1]
        nodal = load if isinstance(load, np.ndarray) else self._assembled(load)
        full.array[:] = nodal[: full.local_size]
        self.P[i].multTranspose(full, rhs)
        rhs.pointwiseMult(rhs, self.scales[i])
        return rhs

    @cached_property
    def _work(self) -> list[list[PETSc.Vec]]:
        return [list(map(self.keep, P.createVecs())) for P in self.P]

    def add(self, i: int, correction: np.ndarray, function: fem.Function) -> None:
        """Add P times the correction of an unknown to a function of its space."""
        free, full = self._work[i]
        free.array[:] = correction * self.scales[i].array
        self.P[i].mult(free, full)
        values = function.x.array[: full.local_size]
        values += full.array
        if i in self._means:
            mean = self._means[i]
            values -= self.comm.allreduce(values @ mean.array) / mean.sum()
        function.x.scatter_forward()

    def update(self, correction: PETSc.Vec) -> None:
        """Add a correction for all blocks to the unknowns' functions."""
        parts = np.split(correction.array, np.cumsum([rhs.local_size for rhs in self.rhs])[:-1])
        for i, (unknown, part) in enumerate(zip(self.unknowns, parts)):
            self.add(i, part, unknown.function)
