"""Iteration counts, the automatic choice of solver, and its fallback."""

import pytest
import ufl
from dolfinx import mesh
from support import A2, COMM, grid, name, wave

import nondiv
from nondiv.algebra import petsc_options, solver
from nondiv.gallery import paper

MULTIGRID = {"pc_type": "mg", "ksp_rtol": 1e-8}
# SOR stops at the edge of a rank's part, which costs up to half as many iterations again.
SPLIT = 1.0 if COMM.size == 1 else 1.5
DIRECT = {"pc_type": "lu"}


@pytest.mark.parametrize(
    ("method", "most"),
    [
        (nondiv.Gradient(2), 16),
        (nondiv.Gradient(2, "ns"), 16),
        (nondiv.Gradient(3), 20),
        (nondiv.Mixed(2), 26),
    ],
    ids=name,
)
def test_iterations_are_flat_on_uniform_meshes(method, most):
    counts = [
        nondiv.solve(paper.experiment1(grid(n)), method, petsc_options=MULTIGRID).iterations
        for n in (18, 70)
    ]
    assert 0 < counts[1] <= min(SPLIT * most, counts[0] + 3)


@pytest.mark.parametrize(
    "make", [nondiv.gallery.radial, paper.experiment3_fitted, nondiv.gallery.disk]
)
def test_iterations_are_flat_on_graded_fitted_and_curved_meshes(make):
    options = {"pc_type": "mg"}
    result = nondiv.adapt(make(), nondiv.Gradient(2), max_dofs=25_000, petsc_options=options)
    counts = [level.iterations for level in result.history]
    # A fitted mesh has needles on some levels, which cost a few iterations more.
    assert min(counts) > 0 and sorted(counts)[len(counts) // 2] <= SPLIT * 13
    assert max(counts) <= SPLIT * 25


@pytest.mark.parametrize(
    "make",
    [
        lambda: (nondiv.Problem(grid(24), A2, b=[1, 0], c=3, exact=wave), nondiv.Gradient(2)),
        lambda: (nondiv.Problem(grid(24), A2, b=[1, 0], c=3, exact=wave), nondiv.Mixed(2, "ns")),
        lambda: (nondiv.gallery.disk(nondiv.Disk().refined(2)), nondiv.Mixed(2)),
        lambda: (paper.cube(grid(4, 3)), nondiv.Mixed(2, "ns")),
    ],
)
def test_block_preconditioners_agree_with_the_direct_solve(make):
    iterative, direct = (nondiv.solve(*make(), petsc_options=o) for o in (MULTIGRID, DIRECT))
    assert 0 < iterative.iterations < 70 and direct.iterations == 0
    assert vars(iterative.errors) == pytest.approx(vars(direct.errors), rel=1e-3)


def test_a_mesh_without_ancestors_gets_algebraic_multigrid():
    own = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [104, 104])
    ours, theirs = (
        nondiv.solve(paper.experiment1(d), nondiv.Gradient(2)) for d in (grid(104), own)
    )
    assert 0 < ours.iterations < theirs.iterations < 40
    assert vars(theirs.errors) == pytest.approx(vars(ours.errors), rel=0.02)


def test_a_stalled_iteration_falls_back(monkeypatch, caplog):
    def A(x):
        s = 0.999 * ufl.sign(x[0] * x[1])
        return [[1, s], [s, 1]]

    monkeypatch.setattr(solver, "DIRECT_UP_TO", {2: 100})
    monkeypatch.setattr(petsc_options, "_STALLED", 10)
    problem = nondiv.Problem(grid(16), A, exact=paper.smooth_solution)
    fallen, direct = (
        nondiv.solve(problem, nondiv.Gradient(2), petsc_options=o) for o in (None, DIRECT)
    )
    assert fallen.error_bound == pytest.approx(direct.error_bound)
    assert caplog.text.count("Multigrid stalled") == (COMM.rank == 0)


def test_a_misspelt_option_is_reported(caplog):
    nondiv.solve(paper.experiment1(), petsc_options={"ksp_rtoll": 1e-3, "mat_mumps_icntl_14": 30})
    assert ("['ksp_rtoll']" in caplog.text) == (COMM.rank == 0)
