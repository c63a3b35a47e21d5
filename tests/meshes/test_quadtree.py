"""BFS on seeded random quadtrees with hanging nodes."""

import numpy as np
import pytest
from dolfinx import fem
from support import A2, COMM

import nondiv
from nondiv.adaptivity.solve_level import solve_level
from nondiv.algebra.solver import LinearSolver
from nondiv.evaluation.blocks import Block
from nondiv.evaluation.quadrature_rules import at_points
from nondiv.evaluation.transfer import transfer
from nondiv.meshes.quadtree import Quadtree
from nondiv.methods.bfs import hermite

LINES = np.array([0, 0.3, 1.0, 1.2]), np.array([-1, -0.2, 0.5])


def split_some(tree, random, names=None):
    chosen = random.random(len(tree.side)) < 0.25
    chosen[np.argmin(tree.side)] = True
    return tree.refine(chosen[tree.owned], names)


def random_tree(seed):
    random, tree = np.random.default_rng(seed), Quadtree.over(COMM, LINES)
    for _ in range(4):
        tree = split_some(tree, random)
    assert (tree.vertices.masters[:, 0] >= 0).sum() > 10
    return tree, random


def member(cells, coefficients):
    function = fem.Function(fem.functionspace(cells.mesh, hermite.hermite_element()))
    function.x.array[:] = (
        hermite.expansion(cells, function.function_space.dofmap.list) @ coefficients
    )
    return function


def sampled(cells, function, reference):
    """Rows (x, y, u, ∂ₓu, ∂ᵧu, ∂ₓᵧu) of all ranks."""
    block = Block(cells, np.arange(cells.count), at_points(np.array(reference)))
    rows = [
        *block.x,
        *block.values(function),
        *block.gradient(function)[0],
        block.hessian(function)[0][1],
    ]
    return np.concatenate(COMM.allgather(np.reshape(rows, (6, -1)).T))


@pytest.mark.parametrize("seed", range(5))
def test_value_and_gradient_are_continuous(seed):
    tree, random = random_tree(seed)
    cells = tree.level_mesh().cells
    function = member(cells, random.normal(size=4 * len(tree.vertices.position)))
    rim = [p for t in np.arange(9) / 8 for p in ((t, 0), (t, 1), (0, t), (1, t))]
    rows = sampled(cells, function, rim)
    _, first, same = np.unique(
        np.round(rows[:, :2] * 1e5 * np.pi), axis=0, return_index=True, return_inverse=True
    )
    assert len(first) < 0.7 * len(rows)
    assert np.abs(rows - rows[first][same])[:, 2:5].max() < 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_closure_is_the_smallest_that_balances(seed):
    tree, random = random_tree(seed)
    marked = random.random(len(tree.side)) < 0.1
    low, high = (
        np.column_stack([z.real, z.imag]) for z in (tree.corner, tree.corner + tree.side * (1 + 1j))
    )
    overlap = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    beside = (overlap.min(axis=2) == 0) & (overlap.max(axis=2) > 0)
    assert (tree.side[:, None] / tree.side)[beside].max() == 2
    needed = marked.copy()
    for _ in range(8):
        needed |= (beside & (tree.side[:, None] > tree.side) & needed).any(axis=1)
    assert len(tree.refine(marked[tree.owned]).side) == len(tree.side) + 3 * needed.sum()


@pytest.mark.parametrize("seed", range(5))
def test_spaces_are_nested(seed):
    tree, random = random_tree(seed)
    layout = tree.level_mesh()
    coarse = member(layout.cells, random.normal(size=4 * len(tree.vertices.position)))
    finer = split_some(tree, random, layout.keys())
    cells = finer.level_mesh().cells
    piecewise = member(cells, np.zeros(4 * len(finer.vertices.position)))
    transfer(coarse, piecewise, cells)
    # The coarse function's own nodal values must give it back through the finer constraint.
    coefficients = np.zeros((len(finer.vertices.position), 4))
    for vertex, reference in enumerate([(0, 0), (1, 0), (0, 1), (1, 1)]):
        leaves = np.concatenate(COMM.allgather(cells.leaves))
        coefficients[finer.vertices.of_leaves[leaves, vertex]] = sampled(
            cells, piecewise, [reference]
        )[:, 2:]
    assert member(cells, coefficients.ravel()).x.array == pytest.approx(
        piecewise.x.array, abs=1e-10
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_bicubic_solution_is_reproduced(seed):
    def exact(x):
        return (x[0] ** 3 - 2 * x[0] + 1) * (x[1] ** 3 + x[1] ** 2) + x[0] * x[1]

    problem = nondiv.Problem(nondiv.Grid(*LINES), A2, exact=exact)
    level = nondiv.BFS(("ls", "ns")[seed % 2]).discretise(
        problem.equation, random_tree(seed)[0].level_mesh().cells
    )
    solution = solve_level(level, LinearSolver(), None, 0.0)
    assert solution.errors.hessian < 1e-8 and solution.error_bound < 1e-8
