"""The released interface. A later release may add to it, and must keep all of it."""

import dataclasses
import inspect
import operator

import pytest

import nondiv
from nondiv import cli

pytestmark = pytest.mark.serial

# Arguments in order, with their defaults. `...` stands for a default that is not spelt out.
CALLS = {
    "Grid": "xs, ys, zs=None, *, comm=...",
    "Polygon": "vertices, *, comm=...",
    "Disk": "radius=1.0, center=(0.0, 0.0), *, comm=...",
    "read_mesh": "path, *, corners='auto', comm=...",
    "Domain": "mesh, *, cell_tags=None, corners='auto'",
    "Domain.refined": "self, times=1",
    "Problem": "domain, A, f=None, *, b=None, c=None, g=None, exact=None, interfaces=..., "
    "strict=..., epsilon=None",
    "Problem.on": "self, domain",
    "BellmanProblem": "domain, controls, *, g=None, exact=None, sense='sup', interfaces=..., "
    "strict=..., epsilon=None",
    "BellmanProblem.on": "self, domain",
    "Control": "A, f, b=None, c=None",
    "ControlSet": "control, samples, *, maximiser=None",
    "Cordes": "epsilon, gamma_max, A_max, alpha=0.0, formulation='ls', lam=1.0",
    "Gradient": "degree=3, formulation=None, *, lam=1.0, scaled=True",
    "Mixed": "degree=2, formulation=None, *, lam=1.0, scaled=True",
    "BFS": "formulation=None, *, scaled=True",
    "InteriorPenalty": "degree=3, formulation=None, *, penalty=None, scaled=True",
    "Doerfler": "theta=0.6",
    "Maximum": "theta=0.5",
    "Uniform": "",
    "solve": "problem, method=None, *, petsc_options=None",
    "adapt": "problem, method=None, *, tol=None, max_dofs=1_000_000, marking=None, "
    "petsc_options=None, callback=None",
    "run": "problem, method=None, *, out, tol=None, max_dofs=..., marking=None, "
    "petsc_options=None, callback=None, resume=False, overwrite=False, figures=True, name=''",
    "Result": "solution, history, reason",
    "Errors": "hessian, gradient, value",
    "Level": "ndof, estimator, error_bound, error_estimate, caveat, errors, seconds, cells, "
    "vertices, iterations, policy_iterations",
    "Solution.evaluate": "self, points",
    "Solution.evaluate_gradient": "self, points",
    "Solution.plot": "self, path=None, field='u'",
    "Solution.to_pyvista": "self",
    "Table": "first_level=0",
    "echo": "*values",
    "plot_history": "histories, path=None, *, quantities=..., slopes=None, title=''",
    "read_history": "folder",
    "ConvergenceError": "message, history=()",
}
ERRORS = {
    "NondivError": "InputError SolverError ConvergenceError MemoryLimitError OutputError",
    "InputError": "DomainError CordesError",
}
GALLERY = """experiment1 experiment1-nonmatching experiment1-fitted experiment2 experiment3
experiment3-fitted radial lakkis-pryer hoelder logarithmic inclusion disk cube cube-singular
rotation-control rotation-control-sampled pucci exit-time monge-ampere"""
FLAGS = """--mesh m --corners all, --degree 2, --lam 1.5, --tol 1e-3, --max-dofs 1e4, --theta 0.3,
--petsc a=b --petsc c, -ksp_view, -pc_type lu, --out o --resume, --out o --overwrite, --no-figures,
-v, --verbose, --method gradient, --method mixed, --method bfs, --method ip, --formulation ls,
--formulation ns, --marking doerfler, --marking maximum, --marking uniform"""


@pytest.mark.parametrize("name", CALLS)
def test_calls(name):
    released = inspect.signature(eval(f"lambda {CALLS[name]}: None")).parameters
    current = inspect.signature(operator.attrgetter(name)(nondiv)).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        assert new.kind == old.kind
        assert old.kind == old.KEYWORD_ONLY or list(current)[position] == old.name
        assert new.default is not new.empty if old.default is ... else new.default == old.default
    assert all(new.default is not new.empty for new in current.values() if new.name not in released)


def test_exported_names():
    names = {name.split(".")[0] for name in CALLS} | {"gallery", "__version__", *ERRORS}
    names |= {name for children in ERRORS.values() for name in children.split()}
    assert len(names) == 38 and names <= set(nondiv.__all__)
    for base, children in ERRORS.items():
        assert all(issubclass(getattr(nondiv, c), getattr(nondiv, base)) for c in children.split())


def test_attributes():
    domain = nondiv.Grid([0, 1], [0, 1])
    problem = nondiv.Problem(domain, [[2, 1], [1, 2]], exact=lambda x: x[0] ** 4)
    result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=100)
    level = CALLS["Level"].replace(",", "") + " efficiency"
    for thing, names in [
        (domain, "mesh dim curved comm lines"),
        (nondiv.Disk(), "radius center"),
        (nondiv.Polygon([(0, 0), (1, 0), (0, 1)]), "vertices"),
        (problem, "domain cordes strict"),
        (problem.cordes, "epsilon alpha gamma_max A_max c c_lambda sigma holds"),
        (result, "solution history converged reason rate"),
        (result.history[0], level),
        (result.solution, f"{level} mesh u gradient indicators control cordes level"),
        (result.solution.errors, "hessian gradient value"),
    ]:
        assert [name for name in names.split() if not hasattr(thing, name)] == []
    assert isinstance(result.solution, nondiv.Level) and dataclasses.is_dataclass(nondiv.Level)


def test_the_gallery():
    for name in GALLERY.split():
        make = nondiv.gallery.PROBLEMS[name]
        assert make is getattr(nondiv.gallery, name.replace("-", "_"))
        assert inspect.signature(make).parameters["domain"].default is None


@pytest.mark.parametrize("words", FLAGS.replace("\n", " ").split(", "))
def test_flags_of_the_command(words, capsys):
    # It gets as far as looking for the problem, so the flag was taken.
    assert cli.main(["run", "absent", *words.split()]) == 2
    assert "no problem named" in capsys.readouterr().err


def test_other_commands():
    assert cli.main(["list"]) == 0
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
