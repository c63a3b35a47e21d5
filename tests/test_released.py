"""The released interface. A later release may add to it, and must keep all of it."""

import dataclasses
import inspect
import operator
import re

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
# What commit 71d6254 added to commit 0244abd.
LATER_CALLS = {
    "Polygon": "vertices, *, holes=(), comm=...",
    "Ball": "radius=1.0, center=(0.0, 0.0, 0.0), *, comm=...",
    "Domain": "mesh, *, cell_tags=None, facet_tags=None, corners='auto'",
    "Problem": "domain, A, f=None, *, b=None, c=None, g=None, exact=None, boundary=(), "
    "interfaces=None, strict=None, epsilon=None",
    "BellmanProblem": "domain, controls, *, g=None, exact=None, sense='sup', boundary=(), "
    "interfaces=None, strict=None, epsilon=None",
    "Dirichlet": "where, g",
    "Neumann": "where, h=0.0",
    "Robin": "where, k, h=0.0",
    "Oblique": "where, direction, h=0.0, k=0.0",
    "Pointwise": "function",
    "ControlSet": "control, samples, *, maximiser=None, margin=None",
    "Weighted": "degree=3, formulation=None",
    "Method.space": "self, mesh",
    "Method.solve": "self, space, data",
    "LinearData": "A, b, c, f, dx, cordes, dirichlet",
    "adapt": "problem, method=None, *, tol=None, value_tol=None, max_dofs=1_000_000, "
    "marking=None, petsc_options=None, callback=None",
    "run": "problem, method=None, *, out, tol=None, value_tol=None, max_dofs=..., marking=None, "
    "petsc_options=None, callback=None, resume=False, overwrite=False, figures=True, name=''",
    "enclose": "problem, point, *, tol, max_dofs=1_000_000, callback=None",
    "Enclosure": "value, radius, converged, solution",
    "evolve": "problem, initial, times, *, value_tol=1e-3, method=None, max_dofs=1_000_000, "
    "callback=None",
    "Evolution": "times, solutions, value_estimate, converged",
    "Level": CALLS["Level"] + ", *, value_estimate=None, energy_error=None, energy_margin=None",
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
--formulation ns, --marking doerfler, --marking maximum, --marking uniform, --method auto,
--method weighted, --formulation energy, --value-tol 1e-3, --enclose -0.3,0.2 --tol 1e-6,
--times 0.1,0.5, --times 0:1:21 --method weighted"""


@pytest.mark.parametrize(("name", "arguments"), [*CALLS.items(), *LATER_CALLS.items()])
def test_calls(name, arguments):
    released = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    current = inspect.signature(operator.attrgetter(name)(nondiv)).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        assert new.kind == old.kind
        assert old.kind == old.KEYWORD_ONLY or list(current)[position] == old.name
        if old.default is ...:
            assert new.default is not new.empty
        else:  # An argument that was required may gain a default.
            assert old.default in (old.empty, new.default)
    assert all(new.default is not new.empty for new in current.values() if new.name not in released)


def test_exported_names():
    names = {name.split(".")[0] for name in CALLS} | {"gallery", "__version__", *ERRORS}
    names |= {name for children in ERRORS.values() for name in children.split()}
    later = names | {name.split(".")[0] for name in LATER_CALLS}
    assert (len(names), len(later)) == (38, 51) and later <= set(nondiv.__all__)
    for base, children in ERRORS.items():
        assert all(issubclass(getattr(nondiv, c), getattr(nondiv, base)) for c in children.split())


def test_attributes():
    domain = nondiv.Grid([0, 1], [0, 1])
    problem = nondiv.Problem(domain, [[2, 1], [1, 2]], exact=lambda x: x[0] ** 4)
    result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=100)
    level = " ".join(re.findall(r"(\w+)(?:=None)?", LATER_CALLS["Level"])) + " efficiency"
    for thing, names in [
        (domain, "mesh dim curved comm lines"),
        (nondiv.Disk(), "radius center"),
        (nondiv.Ball(), "radius center"),
        (nondiv.Polygon([(0, 0), (1, 0), (0, 1)]), "vertices holes"),
        (problem, "domain cordes strict"),
        (problem.cordes, "epsilon alpha gamma_max A_max c c_lambda sigma holds"),
        (result, "solution history converged reason rate"),
        (result.history[0], level),
        (result.solution, f"{level} mesh u gradient indicators control cordes level"),
        (result.solution.errors, "hessian gradient value"),
    ]:
        assert [name for name in names.split() if not hasattr(thing, name)] == []
    assert isinstance(result.solution, nondiv.Level) and dataclasses.is_dataclass(nondiv.Level)


def _square(A, **data):
    return nondiv.Problem(nondiv.Grid([-1, 0, 1], [-1, 0, 1]), A, -1.0, **data)


# Problems with a bound; and whether they have an `energy_error` too.
CERTIFIED = {
    "checkerboard": (lambda: _square(nondiv.gallery.paper.checkerboard, g=lambda x: x[0] ** 2), 1),
    "flat corners": (lambda: _square([[1, 0.95], [0.95, 1]]), 1),
    "lower order": (lambda: _square(1.0, b=[0.1, 0], c=1.0), 0),
    "Neumann": (lambda: _square(1.0, boundary=[nondiv.Neumann("top")]), 1),
    "Bellman": (nondiv.gallery.rotation_control_sampled, 0),
    "cube": (nondiv.gallery.cube, 0),
}
GOALS = [{}, {"tol": 1e-3}, {"value_tol": 1e-4}, {"tol": 1e-3, "value_tol": 1e-4}]


@pytest.mark.parametrize("case", CERTIFIED)
def test_what_the_defaults_give(case):
    make, energy = CERTIFIED[case]
    problem = make()
    solutions = [nondiv.solve(problem)]
    for goals in GOALS:
        nondiv.adapt(problem, **goals, max_dofs=600, callback=solutions.append)
    for solution in solutions:
        assert solution.error_bound > 0 and solution.value_estimate > 0
        assert (solution.energy_error is not None) == energy
        space = solution.gradient.function_space
        assert space.mesh is solution.mesh and not space.ufl_element().discontinuous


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
