"""Marking that aims at a tolerance on the values, by predicting the errors of smaller cells.

Near a vertex at which u behaves like r^λ, a cell of size h at the distance r has an error like
r^λ (h/r)^p, where p is the method's order. λ is read from the last two levels; elsewhere it is p.
Arrays of the shape (2, cells) are for the local error and for the pollution.
"""

from functools import partial

import numpy as np

from nondiv.adaptivity.marking.vertex_decay import MOST_HALVINGS, VertexDecay
from nondiv.adaptivity.refine import Marks
from nondiv.meshes.background import BackgroundMesh
from nondiv.meshes.simplex_geometry import signed_volumes
from nondiv.support.parallel import allreduce, global_max
from nondiv.support.types import Mask, Points

_AIM, _LOCAL_AIM = 0.7, 0.45  # Of the tolerance. A miss costs a level, and a margin a few cells.
_FEW = 50  # So many cells cost nothing, and splitting all shows the decay at every vertex.
_GROWTH = (1.1, 5.0)  # Of the cells in one step, apart from grading. Less is not worth a level.
_CLOSURE = 1.3  # New cells over those asked for, as conformity typically adds.
_EXPONENTS = (0.15, 0.6)  # The least λ that is believed; and the most that is singular, over p.
_CLOSE = 1e-3  # Of the domain. Larger cells are refined even if a corner stays far worse.


def _sizes(corners: Points) -> np.ndarray:
    """The d-th root of the volume, up to a factor."""
    return np.abs(signed_volumes(corners)) ** (1 / corners.shape[2])


def _distances(corners: Points, vertices: Points) -> np.ndarray:
    return np.linalg.norm((corners - vertices[:, None]).mean(axis=1), axis=1)


def _too_coarse(orders: np.ndarray, corners: Points, ancestors: np.ndarray, done: int) -> Mask:
    """Whether the errors that their ancestors predict for these cells still exceed their aims."""
    excess, exponents, (size, distance), _ = np.split(ancestors.T, [2, 4, 6])
    nearer = _distances(corners, ancestors[:, 6:]) / distance
    nearer[(exponents == orders).all(axis=0)] = 1.0
    finer = _sizes(corners) / size / nearer
    # A prediction holds for two splits at most.
    return (excess * nearer**exponents * finer**orders > 1).any(axis=0) & (finer > 0.3)


class ValueMarker:
    """Remembers the last level, so as to learn from the next. Everything is collective."""

    def __init__(self, first: BackgroundMesh, diameter: float) -> None:
        self._comm, self._dim, self._diameter = first.comm, first.corners.shape[2], diameter
        self._decays = VertexDecay(first), VertexDecay(first)

    def forget(self) -> None:
        """Since the next shares will not compare with the last."""
        for decay in self._decays:
            decay.forget()

    def mark(
        self,
        background: BackgroundMesh,
        shares: np.ndarray,
        order: int,
        max_growth: float,
        splittable: Mask,
    ) -> Marks | None:
        """For at most `max_growth` times the cells, if possible; or None if no split of the
        `splittable` cells can help. The `shares` are in units of the tolerance."""
        comm, corners, sizes = self._comm, background.corners, _sizes(background.corners)
        count = float(allreduce(comm, background.count))
        orders = np.array([[order], [1.5 * order]])  # Pollution falls up to twice as fast.
        excess = self._excess(shares, splittable, sizes)
        vertices, exponents = self._singularities(background, shares, orders)
        if not global_max(comm, excess[:, splittable]) > 1:
            return None
        if count * 2**self._dim <= min(_FEW, max_growth * count):
            return Marks(splittable)
        regular = splittable & (exponents == orders).all(axis=0)
        halvings = (np.log2(excess + 1e-300) / orders).max(axis=0)[regular]
        excess *= 2.0 ** (orders * self._shift(halvings, count, max_growth))
        rows = np.column_stack(
            [*excess, *exponents, sizes, _distances(corners, vertices), vertices]
        )
        return Marks(
            rows, partial(_too_coarse, orders), MOST_HALVINGS[self._dim], 0.97 * max_growth * count
        )

    def _excess(self, shares: np.ndarray, splittable: Mask, sizes: np.ndarray) -> np.ndarray:
        """By what factors each cell's errors should fall."""
        comm, (local, pollution) = self._comm, shares
        # What is left in cells that cannot be split; the others need not get far below that.
        near = max(global_max(comm, local[~splittable]), _LOCAL_AIM)
        far = float(allreduce(comm, pollution[~splittable].sum()))
        aim = _AIM - min(global_max(comm, local), _LOCAL_AIM)
        aim = min(aim, _AIM * (1 - near - far)) if near + far < 0.95 else max(aim, far)
        # The fewest cells for a given sum have equal parts in it, and a split leaves less.
        # Thresholds at no round multiples, so that equal shares stay together on any rank count.
        parts = np.sort(pollution[splittable])
        thresholds = (global_max(comm, parts) or 1.0) * 2.0258 * 0.8 ** np.arange(200)
        kept = np.searchsorted(parts, thresholds)
        sums = np.append(0.0, np.cumsum(parts))[kept] + (len(parts) - kept) * thresholds / 2
        threshold = thresholds[np.count_nonzero(allreduce(comm, sums[:-1]) > aim)]
        local_aim = np.where(sizes < _CLOSE * self._diameter, near, _LOCAL_AIM)
        return np.array([local / local_aim, pollution / threshold])

    def _singularities(
        self, background: BackgroundMesh, shares: np.ndarray, orders: np.ndarray
    ) -> tuple[Points, np.ndarray]:
        """For each cell, its most singular vertex, and λ there."""
        rates = np.array([decay.exponents(background, s) for decay, s in zip(self._decays, shares)])
        least, most = _EXPONENTS[0], _EXPONENTS[1] * orders[..., None]
        # With a margin, since an error in λ grows with each halving.
        rates = np.where(rates < most, np.maximum(0.9 * rates, least), orders[..., None])
        cells, slowest = np.arange(background.count), rates.min(axis=0).argmin(axis=1)
        return background.corners[cells, slowest], rates[:, cells, slowest]

    def _shift(self, halvings: np.ndarray, count: float, max_growth: float) -> float:
        """How many halvings to add to those that cells need, for the growth to be within limits."""
        highest = max(global_max(self._comm, halvings), 0.0)
        shifts = np.arange(2, min(-8 * highest, -1), -1) / 8
        ordered = np.sort(halvings)
        once, twice = (len(ordered) - np.searchsorted(ordered, n - shifts, "right") for n in (0, 1))
        asked = allreduce(self._comm, (2**self._dim - 1) * (once + 2**self._dim * twice))
        growth = 1 + _CLOSURE * asked / count
        most = min(max(_GROWTH[1], 4 * _FEW / count), 1 + 0.8 * (max_growth - 1))
        # The shifts fall, and so does the growth.
        wanted, allowed = int(np.sum(growth[:2] >= _GROWTH[0])), int(np.sum(growth[:-1] > most))
        return float(shifts[max(wanted, allowed)])
