"""Refinement that aims at a tolerance on the values, by predicting the errors of smaller cells.

Near a vertex at which u behaves like r^λ, a cell of size h at the distance r has an error like
r^λ (h/r)^p, where p is the method's order. λ is read from the last two levels.
"""

import os
from typing import NamedTuple

import numpy as np

from nondiv.loops.predicting import Splittable, VertexDecay
from nondiv.meshes.partition import Partition
from nondiv.support.parallel import Directory, largest, total
from nondiv.support.tensors import adjugate

E=lambda n,v: float(os.environ.get(n,v))

_LOCAL_AIM, _POLLUTION_AIM = E("LA",0.55), E("PA",0.25)  # A miss costs a whole level, and a margin a few cells.
_GROWTH = E("GR",5.0)  # Of the cells in one step, apart from grading.
_FEW = E("FEW",100)  # So many cells cost nothing, and splitting all shows the decay at every vertex.
_HALVINGS = {2: 24, 3: 4}  # Towards a vertex, in one step.
_LEAST_EXPONENT = 0.15
_CLOSE = 1e-3  # Of the domain. Larger cells are refined even if a corner's error stays above theirs.
_DP=E("DP",0)


class ValueShares(NamedTuple):
    """The cells' errors in units of the tolerance: max local + Σ pollution must not exceed one."""

    local: np.ndarray
    pollution: np.ndarray


def _sizes(corners: np.ndarray) -> np.ndarray:
    """The d-th root of the volume, up to a factor."""
    edges = corners[:, 1 : 1 + corners.shape[2]] - corners[:, :1]
    return np.abs(adjugate(edges.transpose(1, 2, 0))[1]) ** (1 / corners.shape[2])


class Grader:
    """Remembers the last level, so as to learn from the next. Everything is collective."""

    def __init__(self, first: Partition, diameter: float) -> None:
        self._comm, self._dim, self._diameter = first.comm, first.corners.shape[2], diameter
        self._decays = VertexDecay(first), VertexDecay(first)

    def forget(self) -> None:
        """Since the next shares will not compare with the last."""
        for decay in self._decays:
            decay.forget()

    def refine(
        self,
        partition: Partition,
        names: np.ndarray,
        shares: ValueShares,
        order: int,
        room: float,
        splittable: Splittable,
    ) -> Partition | None:
        """With at most `room` times the cells, if possible; or None if no split can help."""
        comm, corners = self._comm, partition.corners
        count = float(total(comm, partition.count))
        orders = np.array([order + _DP, 1.5 * order])[:, None]
        open_ = splittable(corners)
        excess = self._excess(shares, open_, _sizes(corners), orders[1, 0])
        vertex, exponents = self._exponents(partition, shares, excess, orders)
        if not largest(comm, excess[:, open_]) > 1:
            return None
        if count * 2**self._dim <= min(_FEW, room * count):
            return partition.refine(open_, names)
        regular = (exponents == orders).all(axis=0)
        with np.errstate(divide="ignore"):
            halvings = np.log2(excess) / orders
        # Where that would add too many cells, all get fewer halvings by the same number.
        n = 0.0
        most = min(max(_GROWTH * count, 4 * _FEW), 0.8 * room * count)
        wanted = halvings.max(axis=0)[open_ & regular]
        while total(comm, (2.0 ** (self._dim * np.ceil(np.clip(wanted - n, 0, 9))) - 1).sum()) * 1.3 + count > most and largest(comm, wanted) > n + 0.125:
            n += 0.125
        excess = excess * 2.0 ** (-n * orders)
        size, distance = _sizes(corners), np.linalg.norm(corners.mean(axis=1) - vertex, axis=1)
        rows = np.column_stack([*excess, *exponents, size, distance, vertex])
        table = Directory(comm, names, rows)
        for done in range(_HALVINGS[self._dim]):
            corners, columns = partition.corners, rows.T
            smaller = _sizes(corners) / columns[4]
            nearer = np.linalg.norm(corners.mean(axis=1) - rows[:, 6:], axis=1) / columns[5]
            nearer[(columns[2:4] == orders).all(axis=0)] = 1.0
            predicted = columns[:2] * nearer ** columns[2:4] * (smaller / nearer) ** orders
            # Beside a vertex, as elsewhere, a prediction holds for two splits at most.
            marked = (predicted.max(axis=0) > 1) & splittable(corners) & (smaller / nearer > E("TW", 0.3))
            if not total(comm, np.count_nonzero(marked)):
                break
            finer = partition.refine(marked, names)
            if done and total(comm, finer.count) > 0.97 * room * count:
                break
            partition, names = finer, finer.owned_previous
            rows = table[names]
        return partition

    def _excess(
        self, shares: ValueShares, open_: np.ndarray, sizes: np.ndarray, order: float
    ) -> np.ndarray:
        """By what factors each cell's local error and its pollution should fall: (2, cells)."""
        comm, (local, pollution) = self._comm, shares
        near, far = largest(comm, local[~open_]), float(total(comm, pollution[~open_].sum()))
        local_aim = np.where(sizes < _CLOSE * self._diameter, max(near, _LOCAL_AIM), _LOCAL_AIM)
        left = 1 - max(near, _LOCAL_AIM) - far
        aim = min(0.8 * left, max(_POLLUTION_AIM, 0.8 - largest(comm, local))) if left > 0.05 else max(_POLLUTION_AIM, far)
        # The least cells for a given sum have equal parts in it; a split leaves less than that.
        # Thresholds at no round multiples, so that equal shares stay together on any rank count.
        parts = np.sort(pollution[open_])
        thresholds = (largest(comm, parts) or 1.0) * 1.0129 * 0.8 ** np.arange(200)
        below = np.searchsorted(parts, thresholds)
        sums = np.append(0.0, np.cumsum(parts))[below] + (len(parts) - below) * thresholds * E("SP", 0.5)
        threshold = thresholds[min(np.count_nonzero(total(comm, sums) > aim), 199)]
        return np.array([local / local_aim, pollution / threshold])

    def _exponents(
        self, partition: Partition, shares: ValueShares, excess: np.ndarray, orders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, its most singular vertex, and λ there for both kinds of error."""
        rates = np.array([d.exponents(partition, s) for d, s in zip(self._decays, shares)])
        rates = np.clip(rates, _LEAST_EXPONENT, orders[..., None])
        rates = np.where(rates < 0.6 * orders[..., None], rates, orders[..., None])
        with np.errstate(divide="ignore"):
            slowest = (np.log2(excess)[..., None] / rates).max(axis=0).argmax(axis=1)
        cells = np.arange(partition.count)
        return partition.corners[cells, slowest], rates[:, cells, slowest]
