"""The limits that the system sets to this process's memory, and the signs of having met one."""

import errno
import math
import os
import re
import resource
from contextlib import suppress
from pathlib import Path

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_PETSC_NO_MEMORY = 55
# What PETSc, C++, the loader and the C library say; they reach Python as errors of many types.
_NO_MEMORY = re.compile("out of memory|bad_alloc|failed to map segment|cannot allocate mem", re.I)


def _lines(name: str) -> list[str]:
    try:
        return (_PROCESS / name).read_text(errors="replace").splitlines()
    except OSError:
        return []


def _limit_files() -> list[Path]:
    """Of this process's control groups and all above them, in versions 1 and 2."""
    groups = {}
    for line in _lines("cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    files = []
    for line in _lines("mountinfo"):
        mount, _, system = line.partition(" - ")
        (root, folder), kind = mount.split()[3:5], system.partition(" ")[0]
        if kind in groups:
            # A container sees only its own part of the tree.
            own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            files += [Path(folder, group, _LIMIT_FILES[kind]) for group in (own, *own.parents)]
    return files


def shared_limits() -> dict[str, float]:
    """The bytes of the machine and of each control group, by a name that its members share."""
    limits = {"machine": float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))}
    for path in _limit_files():
        with suppress(OSError, ValueError):  # No limit is no file, or the word "max".
            limits[str(path)] = float(path.read_text())
    return limits


def _soft_limit(kind: int) -> float:
    limit = resource.getrlimit(kind)[0]
    return math.inf if limit == resource.RLIM_INFINITY else float(limit)


def address_space() -> float:
    """The bytes that `ulimit -v` allows."""
    return _soft_limit(resource.RLIMIT_AS)


def own_limit() -> float:
    """The bytes that `ulimit -v` and `-d` allow, less those that are mapped but hold no data."""
    pages = "".join(_lines("statm")).split() or ["0"] * 6
    size, resident, shared, _, _, data = (int(n) * resource.getpagesize() for n in pages[:6])
    held = resident - shared
    address_room = address_space() - (size - held)
    return max(min(address_room, _soft_limit(resource.RLIMIT_DATA) - (data - held)), 0.0)


def failed_allocation(error: BaseException) -> str | None:
    """One line on `error`, if it comes of a lack of memory."""
    refused = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    refused |= getattr(error, "ierr", None) == _PETSC_NO_MEMORY
    if not refused and not _NO_MEMORY.search(str(error)):
        return None
    limit = address_space()
    under = f" under the {limit / 1e9:.3g} GB of ulimit -v" if math.isfinite(limit) else ""
    return f"The memory ran out{under}. Ask for less, or allow more."
