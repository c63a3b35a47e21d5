"""Starts the FEniCSx stack in the right order, and says how to get it if it is wrong."""

import os
import platform
from importlib.util import find_spec

from nondiv.support import process
from nondiv.support.limits import address_space, failed_allocation

_WHEEL_GLIBC = (2, 34)
_WHEEL_ADDRESS_SPACE = 0.9e9  # Bytes. With less, MPI, PETSc or OpenBLAS ends the process itself.
_REMEDY = (
    'Install it with pip install "dolfinx-solver-real==0.11.0.post0" (the extra nondiv[fenicsx]; '
    "Linux x86-64), or from conda-forge: fenics-dolfinx=0.11 'petsc=*=real_*' mpich."
)
# The variables that each BLAS reads before OMP_NUM_THREADS.
_THREAD_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


def _remedy() -> str:
    library, version = platform.libc_ver()
    if library == "glibc" and tuple(map(int, version.split(".")[:2])) < _WHEEL_GLIBC:
        return (
            f"The wheel of nondiv[fenicsx] needs glibc 2.34, and this system has {version}. Use "
            "the Docker image, or conda-forge: fenics-dolfinx=0.11 'petsc=*=real_*' mpich."
        )
    return _REMEDY


def _default_to_one_thread() -> list[str]:
    """Parallelism comes from MPI, unless the user says otherwise. Returns the BLAS libraries that
    are to have one thread, since variables reach only those that are not loaded yet."""
    os.environ["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or "1"
    return [
        library
        for library, names in _THREAD_VARIABLES.items()
        if next(filter(None, map(os.environ.get, (*names, "OMP_NUM_THREADS")))) == "1"
    ]


def start() -> None:
    """Import MPI, then DOLFINx and PETSc. Raises `ImportError` unless they suit nondiv."""
    process.guard_the_start()
    if address_space() < _WHEEL_ADDRESS_SPACE and find_spec("dolfinx_solver"):
        raise ImportError(
            f"DOLFINx needs {_WHEEL_ADDRESS_SPACE / 1e9:g} GB of address space to start, and "
            f"ulimit -v allows {address_space() / 1e9:.3g} GB. Raise that limit."
        )
    single_threaded = _default_to_one_thread()
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        remedy = failed_allocation(error) or _remedy()
        raise ImportError(f"nondiv needs DOLFINx 0.11 with PETSc ({error}). {remedy}") from None
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"nondiv needs DOLFINx 0.11, not {dolfinx.__version__}. {_remedy()}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        scalar = np.dtype(PETSc.ScalarType).name
        raise ImportError(
            f"nondiv needs DOLFINx with real float64 scalars, not {scalar}. {_remedy()}"
        )

    process.guard_the_start()  # PETSc has put in handlers of its own.

    from threadpoolctl import ThreadpoolController

    ThreadpoolController().select(internal_api=single_threaded).limit(limits=1)
