"""Assembly from tables against DOLFINx's own."""

import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from support import A2, grid, smooth_A, wave

import nondiv
from nondiv.algebra import jit
from nondiv.algebra.assembly import assemble_cell_matrices
from nondiv.methods.ls_ns_forms import gradient_jet, value_jet


@pytest.mark.parametrize("formulation", ["ls", "ns"])
def test_the_tables_give_the_compiled_forms(formulation):
    problem = nondiv.Problem(nondiv.Disk(1), smooth_A, wave, b=lambda x: [x[1], 1], c=4.0)
    method, equation = nondiv.Gradient(2, formulation), problem.equation
    discrete = method.discretise(equation, equation.region.first_mesh.level_mesh().cells)
    discrete.update_coefficients(discrete.make_sampler(), with_policy=False)
    ours, forms, dx = discrete.linear_problem(), discrete.forms.symbolic, discrete.forms.dx
    sides = [(each.function.function_space, each.constraint) for each in ours.unknowns]
    jets, comm = (gradient_jet, value_jet), discrete.cells.comm
    for (i, j), matrices in ours.matrix.items():
        test, trial = (
            jets[i](ufl.TestFunction(sides[i][0])),
            jets[j](ufl.TrialFunction(sides[j][0])),
        )
        theirs = petsc.assemble_matrix(jit.compiled(forms.bilinear(trial, test) * dx, comm))
        theirs.assemble()
        size, matrix = theirs.norm(), assemble_cell_matrices(sides[i], sides[j], matrices)
        theirs.axpy(-1, matrix)
        assert theirs.norm() < 1e-13 * size
        theirs.destroy(), matrix.destroy()
        load = fem.assemble_vector(jit.compiled(forms.load(test) * dx, comm))
        load.scatter_reverse(la.InsertMode.add)
        owned = slice(load.block_size * load.index_map.size_local)
        assert ours.load[i]()[owned] == pytest.approx(load.array[owned], abs=1e-13)


def test_the_gradient_method_compiles_nothing(monkeypatch):
    monkeypatch.setattr(jit, "_ready", {})
    assert nondiv.adapt(nondiv.Problem(grid(2), A2, 1.0, b=[1, 0], c=2.0), tol=0.1).converged
    assert not jit._ready
