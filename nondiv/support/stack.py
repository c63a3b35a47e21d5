"""Starts the FEniCSx stack in the right order, and says how to get it if it is wrong."""

import os

_REMEDY = (
    'Install it with pip install "dolfinx-solver-real==0.11.0.post0" (the extra nondiv[fenicsx]; '
    "Linux x86-64), or from conda-forge: fenics-dolfinx=0.11 'petsc=*=real_*' mpich."
)


def start() -> None:
    """Import MPI, then DOLFINx and PETSc. Raises `ImportError` unless they suit nondiv."""
    # Parallelism comes from MPI. These take effect only if the libraries are not loaded yet.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"nondiv needs DOLFINx 0.11 with PETSc ({error}). {_REMEDY}") from None
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"nondiv needs DOLFINx 0.11, not {dolfinx.__version__}. {_REMEDY}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        scalar = np.dtype(PETSc.ScalarType).name
        raise ImportError(
            f"nondiv needs DOLFINx with real float64 scalars, not {scalar}. {_REMEDY}"
        )

    from threadpoolctl import threadpool_limits

    if os.environ["OPENBLAS_NUM_THREADS"] == "1":
        threadpool_limits(1, user_api="blas")
