"""Boundary conditions as users state them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nondiv.support.types import Datum

type Selector = int | str | Callable[[np.ndarray], ArrayLike]
type Where = Selector | Sequence[Selector]
"""A facet tag, a name, a NumPy predicate on the midpoints (d, n) of the domain's own boundary
facets, or a list of those."""


@dataclass(frozen=True)
class Dirichlet:
    """u = g on a part of the boundary."""

    where: Where
    g: Datum


@dataclass(frozen=True)
class Neumann:
    """∂ₙu = h on a part of the boundary, with the outer unit normal n; not the conormal An."""

    where: Where
    h: Datum = 0.0


@dataclass(frozen=True)
class Robin:
    """∂ₙu + ku = h on a part of the boundary, with k ≥ 0."""

    where: Where
    k: Datum
    h: Datum = 0.0


@dataclass(frozen=True)
class Oblique:
    """direction·∇u + ku = h on a part of the boundary, with k ≥ 0 and an outward direction."""

    where: Where
    direction: Datum
    h: Datum = 0.0
    k: Datum = 0.0


type Condition = Dirichlet | Neumann | Robin | Oblique
