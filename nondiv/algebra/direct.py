"""The best direct solver that this PETSc has."""

import math

from petsc4py import PETSc

from nondiv.support.parallel import Comm

# Unknowns. Multigrid starts to win a little below these.
DIRECT_UP_TO = {1: math.inf, 2: 20_000, 3: 4_000}
# PETSc's names of packages, and of their solvers. Best first.
_DISTRIBUTED = {"mumps": "mumps", "superlu_dist": "superlu_dist"}
_SERIAL = {"suitesparse": "umfpack", "superlu": "superlu"}


def _installed(package: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(package))


def has_mumps() -> bool:
    """Whether this PETSc was built with MUMPS."""
    return _installed("mumps")


def lu_options(comm: Comm) -> dict[str, object]:
    """The options of a preconditioner that is an LU factorisation."""
    solvers = (solver for name, solver in (_DISTRIBUTED | _SERIAL).items() if _installed(name))
    solver = next(solvers, "petsc")
    options: dict[str, object] = {"pc_type": "lu", "pc_factor_mat_solver_type": solver}
    if solver == "superlu_dist":  # It picks its pivots in advance.
        options |= {"mat_superlu_dist_replacetinypivot": True}
    if solver == "petsc":  # It does not pivot.
        options |= {"pc_factor_shift_type": "inblocks", "pc_factor_shift_amount": 1e-8}
    if comm.size == 1 or solver in _DISTRIBUTED.values():
        return options
    return {"pc_type": "redundant"} | {f"redundant_{name}": v for name, v in options.items()}
