"""Refusing work that cannot fit in memory, before it is tried."""

import math
import os
from collections import Counter
from functools import cache

from mpi4py import MPI

from nondiv.support import limits
from nondiv.support.errors import MemoryLimitError
from nondiv.support.parallel import Comm

_CHUNK_VALUES = 400_000  # Python's overhead is lost in so many, and temporaries take some MB.
_system_limits = cache(limits.shared_limits)


def capacity(comm: Comm) -> float:
    """Bytes that the ranks have together, or NONDIV_MEMORY_GB a machine. Collective."""
    try:
        shared = {"machine": float(os.environ["NONDIV_MEMORY_GB"]) * 1e9}
    except (KeyError, ValueError):
        shared = _system_limits()
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    members = Counter(name for names in neighbours.allgather(list(shared)) for name in names)
    neighbours.Free()
    share = min(limits.own_limit(), *(size / members[name] for name, size in shared.items()))
    return float(comm.allreduce(share, MPI.MIN)) * comm.size


def require(comm: Comm, needed: float, what: str) -> None:
    """Raise `MemoryLimitError` unless `needed` bytes fit. Collective."""
    available = capacity(comm)
    if not math.isfinite(needed) or needed > available:
        raise MemoryLimitError(
            f"{what} would need about {needed / 1e9:.3g} GB, and there are {available / 1e9:.3g}"
            " GB. Ask for less, or use more machines."
        )


def chunks(count: int, cost: int, most: int = _CHUNK_VALUES) -> list[slice]:
    """Slices of `count` items that take `cost` values each, with about `most` values in a slice."""
    size = max(1, most // cost)
    return [slice(start, start + size) for start in range(0, count, size)]
