"""Form compilation that survives a killed or a concurrent run."""

import logging
import os
import shutil
import sysconfig
import time
import zlib
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from cffi import VerificationError
from dolfinx import fem, jit

from nondiv.support.errors import NondivError
from nondiv.support.locks import lock
from nondiv.support.parallel import Comm, collective_errors, everywhere

_LONGEST_COMPILATION = 120  # Seconds. Without locks, an older unfinished file counts as stale.
_ready: dict[str, fem.forms.CompiledForm] = {}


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


def _remove_unfinished(folder: Path, older_than: float | None = None) -> None:
    for source in folder.glob("*.c"):
        with suppress(FileNotFoundError):  # Another run without locks was quicker.
            stale = older_than is None or time.time() - source.stat().st_mtime > older_than
            if stale and not source.with_suffix(".c.cached").exists():
                source.unlink()


def _compiler_fault(error: Exception) -> str:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        return (
            f"DOLFINx needs a C compiler, and there is no {compiler}. Install one (on Debian: gcc "
            "and libc6-dev), or name it in the variable CC."
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "DOLFINx needs Python's C headers. Install them (on Debian: python3-dev)."
    return f"The C compiler {compiler} failed on a form ({' '.join(str(error).split())})."


def _compile(form: ufl.Form) -> None:
    scalar, options = {"scalar_type": np.float64}, _options() | {"timeout": _LONGEST_COMPILATION}
    handlers = logging.root.handlers
    try:
        jit.ffcx_jit(MPI.COMM_SELF, form, form_compiler_options=scalar, jit_options=options)
    except VerificationError as error:
        logging.root.handlers = handlers  # FFCx puts them back only if it succeeds.
        raise NondivError(_compiler_fault(error)) from None


def _build(form: ufl.Form) -> None:
    folder = _folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock_file = (folder / "lock").open("w")
    except OSError as error:
        raise NondivError(
            f"Cannot write compiled forms to {folder} ({error.strerror}). Set NONDIV_CACHE to a "
            "writable folder."
        ) from None
    with lock_file:
        locked = lock(lock_file, wait=True)
        _remove_unfinished(folder, None if locked else _LONGEST_COMPILATION)
        try:
            _compile(form)
        except TimeoutError:  # FFCx waited for a run that was killed.
            _remove_unfinished(folder)
            _compile(form)


def compiled(form: ufl.Form, comm: Comm) -> fem.Form:
    """The DOLFINx form. Its kernel is compiled at most once on a machine. Collective."""
    key = form.signature()
    if not everywhere(comm, key in _ready):
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        first = machine.rank == 0
        machine.Free()
        with collective_errors(comm):
            if first:
                _build(form)
        kernel = fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, _options())
        _ready[key] = replace(kernel, ufl_form=None)  # Which would keep its mesh alive.
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    coefficients, constants = ({c: c for c in cs} for cs in (form.coefficients(), form.constants()))
    kernel = replace(_ready[key], ufl_form=form)
    return fem.create_form(kernel, spaces, spaces[0].mesh, {}, coefficients, constants)
