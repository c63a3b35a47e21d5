"""How fast an operator acts on the scale of a cell."""

import numpy as np

from nondiv.evaluation.blocks import Block
from nondiv.support.tensors import quadratic_form
from nondiv.support.types import Matrix, Values, Vector


def diffusion_rate(block: Block, A: Matrix) -> Values:
    """About tr A/h², with the cell's length h each way."""
    return sum(quadratic_form(A, block.push(axis)) for axis in np.eye(len(A)))


def drift_rate(block: Block, b: Vector, degree: int) -> Values:
    """k|b|/h, where h is the cell's length along b."""
    drift = block.pull(b)
    return degree * (sum(map(abs, drift)) + abs(sum(drift))) / 2
