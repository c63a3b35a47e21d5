"""Problems in one dimension. On two ranks, the first meshes have fewer cells than ranks."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from PIL import Image
from support import COMM

import nondiv
from nondiv import Grid, Problem
from nondiv.cli import main

X = np.linspace(0, 1, 101)


def vertices(solution):
    return np.unique(np.concatenate(COMM.allgather(solution.mesh.geometry.x[:, 0])))


@pytest.mark.parametrize(
    "condition",
    [
        nondiv.Dirichlet("right", np.sin(3)),
        nondiv.Neumann("right", 3 * np.cos(3)),
        nondiv.Robin(lambda x: x[0] > 0.5, 2.0, 3 * np.cos(3) + 2 * np.sin(3)),
        nondiv.Oblique("right", 2.0, 6 * np.cos(3)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_each_condition(condition):
    problem = Problem(
        Grid([0, 1]),
        lambda x: 1 + x[0],
        b=2.0,
        c=1.0,
        exact=lambda x: ufl.sin(3 * x[0]),
        boundary=[condition],
    )
    solution = nondiv.adapt(problem, value_tol=1e-7).solution
    assert np.abs(solution.evaluate(X) - np.sin(3 * X)).max() <= solution.value_estimate <= 1e-7
    assert solution.evaluate_gradient(0.5) == pytest.approx([3 * np.cos(1.5)], abs=1e-4)
    assert solution.errors.value < 1e-7 and solution.caveat == "the domain is an interval"


def test_jumps_and_kinks_become_vertices():
    """u″ = −1 up to ⅓, and −1/10 beyond."""
    problem = Problem(Grid([0, 1]), lambda x: ufl.conditional(x[0] < 1 / 3, 1, 10), -1.0)
    solution = nondiv.solve(problem)
    assert vertices(solution) == pytest.approx([0, 1 / 3, 1], abs=1e-15)
    exact = 0.3 * X - X**2 / 2 + 0.45 * np.maximum(X - 1 / 3, 0) ** 2
    assert solution.evaluate(X) == pytest.approx(exact, abs=1e-12)
    waves = Problem(
        Grid([0, 1]), 1.0, lambda x: abs(ufl.sin(10 * x[0])), interfaces=[lambda x: x[0] - 0.1]
    )
    assert np.abs(vertices(nondiv.solve(waves)) - 0.1).min() < 1e-15
    found = vertices(nondiv.solve(Problem(Grid([0, 1]), 1.0, lambda x: abs(ufl.sin(10 * x[0])))))
    assert found == pytest.approx([*np.pi / 10 * np.arange(4), 1])
    result = nondiv.evolve(problem, lambda x: ufl.max_value(x[0] - 0.777, 0), [0.1], value_tol=1e-2)
    assert np.abs(vertices(result.solutions[0]) - 0.777).min() < 1e-15


def test_a_layer_a_narrow_source_and_a_pole():
    layer = nondiv.adapt(Problem(Grid([0, 1]), 1e-5, -1.0, b=-1.0), value_tol=1e-4)
    x = np.append(X, 1 - 1e-5)
    assert layer.solution.evaluate(x) == pytest.approx(x - np.exp((x - 1) / 1e-5), abs=1e-4)
    peak = Problem(
        Grid([0, 1]), 1.0, lambda x: -ufl.exp(-(((x[0] - 0.3) / 1e-5) ** 2)) / 1e-5 / np.pi**0.5
    )
    assert nondiv.adapt(peak, value_tol=1e-4).solution.evaluate(0.5) == pytest.approx(
        0.15, abs=1e-4
    )
    pole = nondiv.adapt(Problem(Grid([0, 1]), 1.0, lambda x: 0.75 / ufl.sqrt(x[0])), value_tol=1e-4)
    assert pole.converged and pole.solution.evaluate(X) == pytest.approx(X**1.5 - X, abs=1e-4)


def test_other_data_and_domains():
    line = mesh.create_interval(COMM, 4, [0, 1])
    first = nondiv.adapt(
        Problem(line, 1.0, nondiv.Pointwise(lambda x: -6 * x)), value_tol=1e-8
    ).solution
    assert first.evaluate(X) == pytest.approx(X - X**3, abs=1e-8)
    second = nondiv.adapt(
        Problem(Grid([0, 1]).refined(2), [[2]], first, b=[0]), value_tol=1e-8
    ).solution
    assert second.evaluate([[0.5]]) == pytest.approx(
        (0.5**3 / 6 - 0.5**5 / 20 - 7 / 120) / 2, abs=1e-8
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_strip_agrees_with_its_interval(seed):
    a, b, f, height = np.random.default_rng(seed).uniform(0.3, 1.5, 4)

    def solved(domain, walls):
        controls = [
            nondiv.Control(lambda x, s=s: a + s * x[0], -f, b=[(-1) ** s * b, 0][: domain.dim])
            for s in (0, 1)
        ]
        upper = lambda x: height / 20 + abs(x[0] - 0.4) / 3  # noqa: E731
        problem = nondiv.BellmanProblem(
            domain, controls, upper=upper, boundary=[nondiv.Robin("right", 2.0), *walls]
        )
        result = nondiv.adapt(problem, value_tol=2e-3)
        assert result.converged
        return result.solution.evaluate(np.column_stack([X, 0 * X + 0.02])[:, : domain.dim])

    strip = solved(Grid([0, 1], [0, 0.1]), [nondiv.Neumann(["top", "bottom"])])
    assert strip == pytest.approx(solved(Grid([0, 1]), []), abs=4e-3)


@pytest.mark.parametrize(
    "method", [nondiv.Gradient, nondiv.Mixed, nondiv.BFS, nondiv.InteriorPenalty, nondiv.Weighted]
)
def test_bad_input_for_a_method_that_has_no_meaning_there(method):
    with pytest.raises(nondiv.InputError, match=f"{method.__name__} has no meaning in 1D"):
        nondiv.solve(Problem(Grid([0, 1]), 1.0, 1.0), method())


@pytest.mark.parametrize(
    ("message", "attempt"),
    {
        "ys must": lambda p: Grid([0, 1], zs=[0, 1]),
        "no part 'top'": lambda p: Problem(p.domain, 1.0, 1.0, boundary=[nondiv.Neumann("top")]),
        "b has the wrong shape": lambda p: Problem(p.domain, 1.0, 1.0, b=[1, 0]),
        r"point \(2\)": lambda p: nondiv.solve(p).evaluate([0.5, 2]),
        "in 1D": lambda p: nondiv.enclose(p, 0.5, tol=1e-3),
    }.items(),
)
def test_bad_input(message, attempt):
    with pytest.raises(nondiv.InputError, match=message):
        attempt(Problem(Grid([0, 1]), 1.0, 1.0))


@pytest.fixture
def source(folder):
    if COMM.rank == 0:
        text = "problem = nondiv.Problem(nondiv.Grid([0, 1]), 1.0, -8.0, upper=0.25)"
        (folder / "line.py").write_text(f"import nondiv\n{text}\ninitial = 0.0\n")
    COMM.barrier()
    return ["run", str(folder / "line.py"), "--out", str(folder / "out")]


def test_the_command_writes_draws_and_resumes(source, folder, capsys):
    """u = 2x − 4x² up to x = ¼."""
    assert main([*source, "--value-tol", "1e-2", "--at", "0.125"]) == 0
    assert main([*source, "--value-tol", "1e-6", "--resume"]) == 0
    assert COMM.rank > 0 or "u(0.125) = 0.187" in capsys.readouterr().out
    assert {"u.png", "mesh.png", "contact.png"} <= {
        path.name for path in (folder / "out").iterdir()
    }
    for piece in map(meshio.read, (folder / "out").glob("level-*/*.vtu")):
        x = np.minimum(0.5 - abs(piece.points[:, 0] - 0.5), 0.25)
        assert piece.point_data["u"] == pytest.approx(2 * x - 4 * x**2, abs=1e-4)
        centres = piece.points[piece.cells[0].data, 0].mean(axis=1)
        assert (piece.cell_data["contact"][0] == (abs(centres - 0.5) < 0.25)).all()


def test_a_series_is_animated_and_resumes(source, folder):
    assert main([*source, "--times", "0,0.01", "--value-tol", "1e-2"]) == 0
    assert main([*source, "--times", "0,0.01,0.03", "--resume"]) == 0
    with Image.open(folder / "out/animation.gif") as animation:
        assert animation.n_frames == 3
