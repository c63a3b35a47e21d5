"""Refusing work for which MPI has no communicators left. DOLFINx would abort the process."""

import gc

from mpi4py import MPI

from nondiv.support.errors import NondivError
from nondiv.support.parallel import Comm, everywhere

_RESERVE = 40  # More than a mesh and a solve on it use at once.


def spare(most: int) -> int:
    """How many more communicators this rank can make, up to `most`. MPI tells only by failing."""
    made: list[Comm] = []
    try:
        while len(made) < most:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def require(comm: Comm) -> None:
    """Raise unless there are enough for one more mesh and solve. Collective."""

    def enough() -> bool:
        return everywhere(comm, spare(_RESERVE) == _RESERVE)

    if enough():
        return
    gc.collect()
    if not enough():
        raise NondivError(
            "MPI has run out of communicators: each domain and solution that is kept holds "
            "several. Keep solution.level or the values that you need, not the solution."
        )
