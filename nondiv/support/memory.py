"""Refusing work that cannot fit in memory, before it is tried."""

import math
import os
from functools import cache
from pathlib import Path

from mpi4py import MPI

from nondiv.support.errors import MemoryLimitError
from nondiv.support.parallel import Comm

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _machine_bytes() -> float:
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def capacity(comm: Comm) -> float:
    """Bytes that the ranks have together, or NONDIV_MEMORY_GB a machine. Collective."""
    try:
        machine = float(os.environ["NONDIV_MEMORY_GB"]) * 1e9
    except (KeyError, ValueError):
        machine = _machine_bytes()
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = machine / neighbours.size
    neighbours.Free()
    return float(comm.allreduce(share, MPI.MIN)) * comm.size


def require(comm: Comm, needed: float, what: str) -> None:
    """Raise `MemoryLimitError` unless `needed` bytes fit. Collective."""
    available = capacity(comm)
    if not math.isfinite(needed) or needed > available:
        raise MemoryLimitError(
            f"{what} would need about {needed / 1e9:.3g} GB, and there are {available / 1e9:.3g}"
            " GB. Ask for less, or use more machines."
        )
