"""Problems, measurements and processes that several test files use."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nondiv
from nondiv.meshes.build import mesh_from_arrays

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
# scikit-fem's BFS on 32² and 48² squares gives −0.167484 and −0.168118, with first-order error.
FIRST_EXAMPLE_CENTRE = -0.16939
# With more ranks than cores, MPICH must sleep while it waits.
LAUNCH = {"MPIEXEC_TIMEOUT": "240", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
A2 = [[2, 1], [1, 2]]
SIMPLEX_METHODS = [nondiv.Gradient(2), nondiv.Mixed(2, "ns"), nondiv.InteriorPenalty(3)]
METHODS = [*SIMPLEX_METHODS, nondiv.BFS()]


def name(value):
    return repr(value) if hasattr(value, "formulation") else None


def grid(n, dim=2, low=-1.0, high=1.0):
    return nondiv.Grid(*dim * [np.linspace(low, high, n + 1)])


def smooth_A(x):
    return [[3 + x[0], x[0] * x[1] / 4], [x[0] * x[1] / 4, 3 - x[1]]]


def wave(x):
    return ufl.exp(x[0]) * ufl.sin(2 * x[1] + x[0])


def orders(coarse, fine):
    """Of the Hessian, the gradient and the value, for a halved mesh size."""
    return np.log2(np.divide(*(list(vars(level.errors).values()) for level in (coarse, fine))))


def bound_ratios(history):
    return np.array([level.error_bound / level.errors.hessian for level in history])


def assert_certified(result, rate, most=np.inf):
    """The rate is at least as good as `rate`, and the bound lies above the error on all levels."""
    assert result.rate <= rate
    ratios = bound_ratios(result.history)
    assert ratios.min() >= 1 and ratios.max() <= most


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def all_corners(solution):
    return np.concatenate(COMM.allgather(solution.state.cells.corners))


def rotated(domain, rotation):
    """A DOLFINx mesh like the domain's, turned."""
    source, dim = domain.mesh, domain.dim
    corners = np.concatenate(COMM.allgather(domain.region.first_mesh.corners)).reshape(-1, dim)
    points, cells = np.unique(corners, axis=0, return_inverse=True)
    return mesh_from_arrays(source.comm, points @ rotation.T, cells.reshape(-1, dim + 1))


def turned_problem(domain, A, exact, rotation):
    R = ufl.as_matrix(rotation.tolist())
    return nondiv.Problem(
        rotated(domain, rotation), lambda x: R * A(R.T * x) * R.T, exact=lambda x: exact(R.T * x)
    )


def triangles(points, cells):
    """A DOLFINx mesh, made as a user would."""
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    first = COMM.rank == 0
    cells = np.array(cells if first else np.empty((0, 3)), dtype=np.int64)
    return mesh.create_mesh(COMM, cells, element, np.array(points if first else np.empty((0, 2))))


def gmsh_file(path, *arguments, **options):
    """Has Gmsh write a mesh on the first rank."""
    try:
        from gmsh_meshes import write
    except OSError:
        pytest.skip("Gmsh lacks its system libraries")
    if COMM.rank == 0:
        write(path, *arguments, **options)
    COMM.barrier()
    return path


def command(*words, ranks=1):
    """The words of a Python process, under mpirun for several ranks."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return [launcher, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, words)]


def python(*words, ranks=1, env=None, **options):
    environment = os.environ | LAUNCH | (env or {})
    return subprocess.run(
        command(*words, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=270,
        env=environment,
        **options,
    )


def record(folder):
    return json.loads((folder / "history.json").read_text())
