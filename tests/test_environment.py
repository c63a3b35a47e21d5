"""Limits of the machine, and parts that it lacks."""

import errno
import fcntl
import gc
import os
import platform
import re
import resource
import shutil
import subprocess
import sys
from unittest.mock import Mock

from mpi4py import MPI

import pytest
import threadpoolctl
import ufl
from dolfinx import fem
from support import A2, COMM, ROOT, grid, name, wave

import nondiv
from nondiv.algebra import direct, jit
from nondiv.support import communicators, limits, memory, startup
from nondiv.support.parallel import collective_errors


def square(n=2):
    return nondiv.Problem(grid(n), A2, exact=wave)


@pytest.mark.serial
@pytest.mark.parametrize("adaptive", [False, True])
def test_250_solutions_on_their_own_meshes_fit_in_2048_communicators(adaptive):
    def compute():
        return nondiv.adapt(problem, max_dofs=300) if adaptive else nondiv.solve(square())

    problem = square()
    compute()
    gc.collect()
    before = communicators.spare(4096)
    kept = [compute() for _ in range(3)]
    gc.collect()
    assert 250 * (before - communicators.spare(4096)) / len(kept) < 1900


@pytest.mark.parametrize("method", [nondiv.Gradient(2), nondiv.Mixed(2), nondiv.BFS()], ids=name)
def test_running_out_of_communicators_is_an_error_and_no_abort(method):
    gc.collect()
    if (count := communicators.spare(4096)) == 4096:
        pytest.skip("this MPI has plenty")
    taken = [MPI.COMM_SELF.Dup() for _ in range(count - 90)]
    options = {"pc_type": "mg"} if method != nondiv.BFS() else None
    kept = []
    try:
        with pytest.raises(nondiv.NondivError, match="run out of communicators"):
            for _ in range(90):
                kept.append(nondiv.solve(square(8), method, petsc_options=options))
        assert kept[-1].evaluate([0, 0]) == pytest.approx(0, abs=0.01)
        kept.append(kept)  # Garbage that only the collector frees.
        del kept
        nondiv.solve(square(), method)
    finally:
        for comm in taken:
            comm.Free()


@pytest.mark.parametrize(
    ("group", "mount", "file"),
    [
        ("0::/jobs/7/step", "/ {} rw - cgroup2 none rw", "jobs/memory.max"),
        ("4:memory:/jobs/7", "/ {} rw shared:1 - cgroup none rw", "jobs/7/memory.limit_in_bytes"),
        ("4:cpu,memory:/box/7", "/box {} rw - cgroup none rw", "7/memory.limit_in_bytes"),
        ("0::/", "/ {} rw - cgroup2 none rw", "memory.max"),
    ],
)
def test_the_limit_of_any_control_group_above_counts(folder, monkeypatch, group, mount, file):
    if COMM.rank == 0:
        (folder / "cgroup").write_text(f"1:cpu:/other\n{group}\n")
        (folder / "mountinfo").write_text(f"36 32 0:33 {mount.format(folder)}\n")
        for path, limit in {"jobs/7/step/memory.max": "max", file: "300000000"}.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(f"{limit}\n")
    COMM.barrier()
    monkeypatch.setattr(limits, "_PROCESS", folder)
    monkeypatch.setattr(memory, "_system_limits", limits.shared_limits)
    with pytest.raises(nondiv.MemoryLimitError, match="there are 0.3 GB"):
        nondiv.adapt(square())


@pytest.mark.parametrize("limited", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_counts(monkeypatch, limited):
    def getrlimit(kind):
        return 2 * (10**8 if kind == limited else resource.RLIM_INFINITY,)

    monkeypatch.setattr(resource, "getrlimit", getrlimit)
    assert memory.capacity(COMM) < 1e8 * COMM.size


def test_an_allocation_that_fails_on_one_rank_is_raised_on_all():
    with (
        pytest.raises(nondiv.NondivError, match="memory ran out") as caught,
        collective_errors(COMM),
    ):
        bytearray(2**60 * (COMM.rank == COMM.size - 1))
    assert isinstance(caught.value, MemoryError)


@pytest.mark.parametrize(
    ("variables", "threads"),
    [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2), ({"OPENBLAS_NUM_THREADS": "2"}, 2)],
)
def test_the_users_thread_count_stands(monkeypatch, variables, threads):
    monkeypatch.setattr(os, "environ", dict(variables))
    pools = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
    with pools.limit(limits=2):
        if not any(pool["num_threads"] == 2 for pool in pools.info()):
            pytest.skip("no threaded OpenBLAS")
        startup.start()
        assert max(pool["num_threads"] for pool in pools.info()) == threads
    assert os.environ == {"OMP_NUM_THREADS": "1"} | variables


@pytest.fixture
def new_form(folder, monkeypatch):
    """A small form, and an empty cache."""
    monkeypatch.setenv("NONDIV_CACHE", str(folder))
    monkeypatch.setattr(jit, "_ready", {})
    return ufl.TestFunction(fem.functionspace(grid(1).mesh, ("DG", 0))) * ufl.dx


@pytest.mark.parametrize(
    ("compiler", "message"), [("absent-cc", "there is no absent-cc"), ("false", "false failed")]
)
def test_without_a_working_compiler(new_form, monkeypatch, compiler, message):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(nondiv.NondivError, match=message):
        jit.compiled(new_form, COMM)


@pytest.fixture(params=["no module", "no support"])
def no_locks(request, monkeypatch):
    if request.param == "no module":
        monkeypatch.setitem(sys.modules, "fcntl", None)
    else:
        monkeypatch.setattr(fcntl, "flock", Mock(side_effect=OSError(errno.ENOLCK, "")))


def test_a_result_folder_without_locks(no_locks, folder):
    assert nondiv.run(square(), out=folder, max_dofs=1, figures=False).history


@pytest.mark.serial
def test_compiling_without_locks_after_a_killed_run(no_locks, new_form, folder, monkeypatch):
    jit.compiled(new_form, COMM)
    next(folder.rglob("*.c.cached")).unlink()
    jit._ready.clear()
    monkeypatch.setattr(jit, "_LONGEST_COMPILATION", 1)
    assert fem.assemble_vector(jit.compiled(new_form, COMM)).array.sum() == pytest.approx(4)


@pytest.mark.parametrize("packages", [["superlu_dist"], []], ids=str)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (nondiv.Gradient(2), None),
        (nondiv.Gradient(2), {"pc_type": "cholesky"}),
        (nondiv.Gradient(2), {"pc_type": "mg", "ksp_rtol": 1e-10}),
        (nondiv.Mixed(2), None),
        (nondiv.BFS(), None),
    ],
    ids=name,
)
def test_petsc_without_mumps(monkeypatch, packages, method, options):
    if not all(map(direct._installed, packages)):
        pytest.skip(f"this PETSc lacks {packages}")
    usual = nondiv.solve(square(6), method)
    monkeypatch.setattr(direct, "_installed", packages.__contains__)
    assert "mumps" not in direct.lu_options(COMM).values()
    other = nondiv.solve(square(6), method, petsc_options=options)
    assert other.error_bound == pytest.approx(usual.error_bound, rel=1e-6)


@pytest.mark.parametrize("packages", [["superlu_dist"], []], ids=str)
def test_the_adjoint_without_mumps(monkeypatch, packages):
    if not all(map(direct._installed, packages)):
        pytest.skip(f"this PETSc lacks {packages}")
    problem = nondiv.Problem(nondiv.Grid([0, 0.5, 1], [0, 0.5, 1]), 1.0, 1.0, b=[5, 2])
    usual = nondiv.solve(problem)
    monkeypatch.setattr(direct, "_installed", packages.__contains__)
    assert nondiv.solve(problem).value_estimate == pytest.approx(usual.value_estimate, rel=1e-6)


def test_an_old_glibc_is_named_on_import(monkeypatch):
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.28"))
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(ImportError, match="needs glibc 2.34, and this system has 2.28"):
        startup.start()


@pytest.mark.serial
@pytest.mark.parametrize(("version", "old"), [("2.28", True), ("2.9", True), ("2.34", False)])
def test_an_old_glibc_is_named_by_the_setup(folder, version, old):
    scripts = shutil.copytree(ROOT / "scripts", folder / "scripts")
    fakes = {"getconf": f"echo glibc {version}", "uname": "echo Linux x86_64", "id": "echo 1"}
    for tool, answer in fakes.items():
        (folder / tool).write_text(f"#!/bin/sh\n{answer}\n")
        (folder / tool).chmod(0o755)
    env = {"PATH": f"{folder}:{os.environ['PATH']}", "PYTHON": "false"}
    ended = subprocess.run(["bash", scripts / "setup.sh", "test"], env=env, capture_output=True)
    assert (b"needs glibc 2.34" if old else b"Found no Python") in ended.stderr


@pytest.mark.parametrize("wanted", [True, False])
def test_petscs_reports_take_true_and_false(capfd, wanted):
    nondiv.solve(square(), petsc_options={"ksp_monitor": wanted, "ksp_converged_reason": wanted})
    assert ("Residual norm" in capfd.readouterr().out) == (wanted and COMM.rank == 0)


def test_the_documented_git_address_has_the_host_that_old_pip_needs():
    text = (ROOT / "docs/installing.md").read_text()
    assert set(re.findall(r"git\+file://([^/]*)/", text)) == {"localhost"}
