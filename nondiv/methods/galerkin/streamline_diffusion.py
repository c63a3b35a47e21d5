"""Streamline diffusion, for cells in which the drift dominates."""

import numpy as np

from nondiv.equations.operators import Terms
from nondiv.evaluation.blocks import Block
from nondiv.evaluation.integrands import Operator
from nondiv.support.tensors import dot, quadratic_form


def upwind_test(block: Block, terms: Terms, degree: int) -> Operator:
    """v − τb·∇v, with τ = max(0, h/(2k|b|) − a/|b|²). Here h is the cell's length along b, and a
    the diffusion that way; so τ is zero up to a Péclet number of one. It is at most 4h²/(k⁴ tr A),
    beyond which the diffusion across b makes the form unstable."""
    if terms.b is None or not any(map(np.any, terms.b)):
        return {0: 1.0}
    drift = block.pull(terms.b)
    rate = degree * (sum(map(abs, drift)) + abs(sum(drift))) / 2  # k|b|/h
    square = dot(terms.b, terms.b)
    with np.errstate(all="ignore"):
        tau = 0.5 / rate - quadratic_form(terms.A, terms.b) / square / square
        across = sum(quadratic_form(terms.A, block.push(axis)) for axis in np.eye(len(drift)))
        tau = np.minimum(tau, np.divide(4, degree**4 * across))
    tau = np.where(np.isfinite(tau) & (tau > 0), tau, 0.0)
    return {0: 1.0} | {i: -tau * entry for i, entry in enumerate(drift, 1) if tau.any()}
