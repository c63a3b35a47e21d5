"""Whether the hypotheses of the bound hold, at the points that have been sampled."""

import logging
import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from nondiv.domains.region import Region
from nondiv.equations.cordes import LEAST_EPSILON, Cordes, gamma_and_epsilon, invariants
from nondiv.equations.operators import Terms
from nondiv.points.blocks import Block
from nondiv.support.errors import CordesError, DomainError, place
from nondiv.support.parallel import Comm, log, total
from nondiv.support.tensors import flatten
from nondiv.support.types import Entry


def domain_caveat(region: Region, strict: bool) -> str | None:
    """Why the bound does not apply on this domain, if it does not."""
    reentrant = region.boundary.reentrant
    if len(reentrant) == 0:
        return "the boundary is curved" if region.boundary.curved else None
    where = "corner" if region.dim == 2 else "edge through"
    fault = f"The domain is not convex at the {where} {place(min(reentrant.tolist()))}"
    if strict:
        raise DomainError(f"{fault}. Use a convex one, or strict=False to solve with no bound.")
    message = f"{fault}: there is no error bound, and the result may not solve the equation."
    log(region.comm, logging.WARNING, message)
    return "the domain is not convex"


def check_elliptic(terms: Terms, block: Block) -> None:
    """Raise unless A is positive definite at every point of the block."""
    dim = len(terms.A)
    entries = np.broadcast_arrays(*flatten(terms.A))
    eigenvalues = np.linalg.eigvalsh(
        np.stack(entries, axis=-1).reshape(*entries[0].shape, dim, dim)
    )
    bad = eigenvalues[..., 0] <= LEAST_EPSILON * np.abs(eigenvalues).max(axis=-1)
    if bad.any():
        spectrum = eigenvalues[bad][0]
        remedy = "A must be positive definite, with a bounded ratio of eigenvalues."
        if spectrum[-1] < 0:
            remedy = "A has the opposite sign (negative definite): multiply the equation by −1."
        raise CordesError(
            f"A is not elliptic at {place(block.point(bad))}, where its eigenvalues are "
            f"{place(spectrum)}. {remedy}"
        )


class Tally:
    """The extremes of ε, γ and |A| over the points sampled so far.

    With `principal`, γ is that of A alone: no α satisfies the condition, and γ must stay positive.
    """

    def __init__(self, alpha: float, principal: bool) -> None:
        self.alpha, self._principal = alpha, principal
        self.epsilon, self._gamma, self._norm = 1.0, 0.0, 0.0
        self._where: list[float] = []

    def gamma(self, terms: Terms, block: Block) -> Entry:
        """γ on the block. Raises, on this rank alone, where A is not elliptic."""
        invariant, dim = invariants(terms), len(terms.A)
        gamma, epsilon = gamma_and_epsilon(invariant, dim, self.alpha)
        least = float(np.min(epsilon))
        if not least > 1e-9:  # Otherwise Cordes implies ellipticity.
            check_elliptic(terms, block)
        if least < self.epsilon:
            self.epsilon, self._where = least, block.point(epsilon == least)
        if self._principal:
            gamma = gamma_and_epsilon(invariant, dim, 0.0)[0]
        self._gamma = max(self._gamma, float(np.max(gamma)))
        self._norm = max(self._norm, float(np.max(invariant[1])))
        return gamma

    def result(self, comm: Comm) -> tuple[Cordes, str]:
        """The constants over all ranks, and the place of the least ε. Collective."""
        epsilon, where = comm.allreduce((self.epsilon, self._where), min)
        gamma, norm = total(comm, np.array([self._gamma, self._norm]), MPI.MAX).tolist()
        return Cordes(epsilon, gamma, math.sqrt(norm), self.alpha), place(where)


@dataclass(frozen=True)
class Judge:
    """Draws the constants from samples, and refuses or warns where the Cordes condition fails.

    Attributes:
        stated: The user's lower bound for ε.
        alpha_exists: Whether `alpha` satisfies the condition, or only sets a scale.
        floor: A lower bound for ε that enclosures have proved.
    """

    comm: Comm
    strict: bool
    stated: float | None
    alpha: float
    alpha_exists: bool
    floor: float | None = None

    def tally(self) -> Tally:
        return Tally(self.alpha, not self.alpha_exists)

    def __call__(self, tally: Tally, known: Cordes | None) -> Cordes:
        """The constants from these samples and the `known` ones. Collective."""
        cordes, where = tally.result(self.comm)
        if self.stated is not None:
            if cordes.epsilon < self.stated - 1e-12:
                raise CordesError(
                    f"epsilon={self.stated:g} is too large: ε = {cordes.epsilon:.6g} at {where}. "
                    "State a lower bound, or leave it out."
                )
            cordes = replace(cordes, epsilon=self.stated)
        elif self.floor is not None:
            cordes = replace(cordes, epsilon=min(cordes.epsilon, self.floor))
        if not cordes.holds and (known is None or known.holds):
            fault = f"The Cordes condition fails at {where}, where ε = {cordes.epsilon:.4g}"
            if not self.alpha_exists:
                fault = (
                    f"No α satisfies the Cordes condition with these lower-order terms (ε = "
                    f"{cordes.epsilon:.4g} at {where}): c must be positive, and large against |b|²"
                )
            if self.strict:
                raise CordesError(f"{fault}. Use strict=False to solve with no error bound.")
            log(self.comm, logging.WARNING, f"{fault}. There is no error bound.")
        if known is None:
            return cordes
        return Cordes(
            min(cordes.epsilon, known.epsilon),
            max(cordes.gamma_max, known.gamma_max),
            max(cordes.A_max, known.A_max),
            cordes.alpha,
        )
