"""scikit-fem's Bogner–Fox–Schmit element, with SciPy's sparse LU."""

from typing import Any

import numpy as np
import skfem

from benchmarks import peers


def _operator(u: Any, x: np.ndarray) -> np.ndarray:
    return 2 * (u.hess[0, 0] + u.hess[1, 1] + np.sign(x[0] * x[1]) * u.hess[0, 1])


def _load(x: np.ndarray) -> np.ndarray:
    return peers.load(x[0], x[1], np.sign, np.exp)


def job(n: int) -> dict[str, Any]:
    lines = np.linspace(-1, 1, n + 1)
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(lines, lines), skfem.ElementQuadBFS(), intorder=6
    )
    K = skfem.BilinearForm(lambda u, v, w: _operator(u, w.x) * _operator(v, w.x)).assemble(basis)
    F = skfem.LinearForm(lambda v, w: _load(w.x) * _operator(v, w.x)).assemble(basis)
    fixed = [
        basis.get_dofs(lambda x, i=axis: abs(x[1 - i]) > 1 - 1e-12).all(["u", tangential])
        for axis, tangential in enumerate(("u_x", "u_y"))
    ]
    u = skfem.solve(*skfem.condense(K, F, D=np.unique(np.concatenate(fixed))))
    square = skfem.Functional(lambda w: (_operator(w.u, w.x) - _load(w.x)) ** 2)
    residual, point = square.assemble(basis, u=basis.interpolate(u)), np.array([peers.PROBE]).T
    return peers.answer(residual, 0.0, lambda: (basis.probes(point) @ u)[0])
