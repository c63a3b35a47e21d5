"""Form compilation that survives a killed or a concurrent run."""

import fcntl
import os
import zlib
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from nondiv.support.errors import NondivError
from nondiv.support.parallel import Comm, together

_ready: set[str] = set()


@cache
def _processor() -> str:
    """A name for this x86 processor's instructions. Kernels that use them all run twice as fast,
    but must not reach another kind of machine through a shared home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return f"{zlib.crc32(next(x for x in lines if x.startswith('flags')).encode()):08x}"
    except (OSError, StopIteration):
        return "any"


def _folder() -> Path:
    # A folder of our own, in which a file that is unfinished while we hold the lock is stale.
    folder = Path(os.environ.get("NONDIV_CACHE") or jit.get_options()["cache_dir"] / "nondiv")
    return folder / _processor()


def _options() -> dict[str, object]:
    flags = ["-O3", "-g0"] + ["-march=native"] * (_processor() != "any")
    return {"cache_dir": _folder(), "cffi_extra_compile_args": flags}


def _build(form: ufl.Form) -> None:
    options = _options()
    folder = _folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise NondivError(
            f"Cannot write compiled forms to {folder} ({error.strerror}). Set NONDIV_CACHE to a "
            "writable folder."
        ) from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # The system releases it if the process is killed.
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        scalar = {"scalar_type": np.float64}
        jit.ffcx_jit(MPI.COMM_SELF, form, form_compiler_options=scalar, jit_options=options)


def compiled(form: ufl.Form, comm: Comm) -> fem.Form:
    """The DOLFINx form. Its kernel is compiled at most once on a machine. Collective."""
    key = form.signature()
    if not comm.allreduce(key in _ready, MPI.LAND):
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        first = machine.rank == 0
        machine.Free()
        with together(comm):
            if first:
                _build(form)
        _ready.add(key)
    return fem.form(form, jit_options=_options(), jit_comm=MPI.COMM_SELF)
