"""Refinement that aims at a tolerance: how often to split each cell, from the observed decay."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nondiv.meshes.background import BackgroundMesh
from nondiv.meshes.keys import point_keys
from nondiv.support.parallel import (
    Directory,
    allgather,
    allreduce,
    anywhere,
    find_sorted,
    global_max,
)
from nondiv.support.types import Mask

_AIM = 0.6  # A miss costs a whole level, and a margin only a few cells.
_GROWTH = 3.5  # Of the cells in one step, at most.
_SINGULAR = {2: 0.2, 3: 0.3}  # A vertex's share falls by less than this when its cells are halved.
HALVINGS = {2: 24, 3: 4}  # Towards a vertex, in one step.
_CELLS_A_HALVING = {2: 8, 3: 150}
_FEW = 150  # So many cells cost nothing, and splitting all shows the decay at every vertex.
_GRADED_SHARE = 0.1  # Of the aim, for all singular vertices together.


type Splittable = Callable[[np.ndarray], Mask]
"""From the corners of cells, which of them may be split."""


@dataclass(frozen=True)
class Step:
    """How often to split each owned cell, and to halve the cells at some vertices."""

    splits: np.ndarray
    vertices: np.ndarray
    halvings: np.ndarray

    def apply(
        self, background: BackgroundMesh, names: np.ndarray, open_: Splittable
    ) -> BackgroundMesh:
        """Collective."""
        comm, splits = background.comm, self.splits
        rounds = int(max(global_max(comm, splits), self.halvings.max(initial=0)))
        again = Directory(comm, names[splits > 1], splits[splits > 1])
        for done in range(rounds):
            graded = np.isin(point_keys(background.corners), self.vertices[self.halvings > done])
            marked = ((splits > done) | graded.any(axis=1)) & open_(background.corners)
            if not anywhere(comm, marked):
                break
            background = background.refine(marked, names)
            assert background.owned_previous is not None
            names = background.owned_previous
            splits = again[names]
        return background


class VertexDecay:
    """How fast the shares at each vertex fall with the size of its cells. Collective.

    Attributes:
        keys: The vertices of the first mesh, which are the singular points that can be graded to.
        patches: The sum of the last shares at each.
        ratios: By which that falls when the cells are halved; zero where it is not known.
    """

    def __init__(self, first: BackgroundMesh) -> None:
        self._comm, self._dim = first.comm, first.corners.shape[2]
        self.keys = np.unique(allgather(self._comm, np.unique(point_keys(first.corners))))
        self.patches, self.ratios, self._depths = np.zeros((3, len(self.keys)))

    def forget(self) -> None:
        """Since the next shares will not compare with the last."""
        self.patches = np.zeros(len(self.keys))

    def observe(self, background: BackgroundMesh, shares: np.ndarray) -> tuple[Mask, np.ndarray]:
        """Learn from a level. Returns which of its cells' vertices are keys, and which keys."""
        found, index = find_sorted(self.keys, point_keys(background.corners))
        cell, count = np.nonzero(found)[0], len(self.keys)
        sizes = np.ptp(background.corners[cell], axis=1).max(axis=1) ** self._dim
        own = [
            np.bincount(index[found], weights, count)
            for weights in (shares[cell], sizes, np.ones(len(cell)))
        ]
        patches, volumes, cells = allreduce(self._comm, np.array(own, dtype=float))
        depths = -np.log2(volumes / np.maximum(cells, 1) + 1e-300) / self._dim
        halved = depths - self._depths
        seen = np.flatnonzero((halved > 0.7) & (self.patches > 0))
        ratios = (patches[seen] / self.patches[seen]) ** (1 / halved[seen])
        # A share that grows was too small to tell anything.
        self.ratios[seen] = np.where(ratios < 1, ratios, 0.0)
        self.patches, self._depths = patches, depths
        return found, index

    def exponents(self, background: BackgroundMesh, shares: np.ndarray) -> np.ndarray:
        """Learn from a level. Returns the power of the size at each cell's vertices, or ∞."""
        found, index = self.observe(background, shares)
        with np.errstate(divide="ignore"):
            return -np.log2(found * self.ratios[index])


class Predictor:
    """Remembers the last step, so as to learn from its outcome. Everything is collective."""

    def __init__(self, first: BackgroundMesh) -> None:
        self._comm, self._dim = first.comm, first.corners.shape[2]
        self._vertices = VertexDecay(first)
        self._decay = 0.1  # Of the shares of cells that are split once.
        self._closure = 1.5  # New cells, over those that were asked for.
        self._last: tuple[float, float, float, float] | None = None

    def forget(self) -> None:
        """Since the next shares will not compare with the last."""
        self._vertices.forget()
        self._last = None

    def step(self, background: BackgroundMesh, shares: np.ndarray, room: float) -> Step:
        """The cells' `shares` should add up to one, and they may grow by the factor `room`."""
        comm, dim = self._comm, self._dim
        whole, count = allreduce(comm, [shares.sum(), background.count]).tolist()
        self._learn(whole, count)
        found, index = self._vertices.observe(background, shares)
        keys, patches = self._vertices.keys, self._vertices.patches
        ratios = np.minimum(self._vertices.ratios, 0.8)

        if count * 2**dim <= min(_FEW, room * count):
            return Step(np.ones(len(shares), dtype=int), keys[:0], np.empty(0, dtype=int))
        singular = np.flatnonzero(ratios > _SINGULAR[dim])
        excess = patches[singular] * len(singular) / (_GRADED_SHARE * _AIM)
        halvings = np.ceil(np.log(np.maximum(excess, 1)) / -np.log(ratios[singular]))
        affordable = (
            (0.9 * room - 1) * count / _CELLS_A_HALVING[dim] / max(np.count_nonzero(halvings), 1)
        )
        halvings = np.minimum(halvings, max(min(HALVINGS[dim], int(affordable)), 1)).astype(int)
        graded = singular[halvings > 0]
        rest = shares * ~(found & np.isin(index, graded)).any(axis=1)
        if allreduce(comm, rest.sum()) < 0.7 * whole:
            # The other shares are mostly pollution from these vertices, which will go with them.
            splits, self._last = np.zeros(len(shares), dtype=int), None
        else:
            splits = self._splits(
                rest, whole, count, room - _CELLS_A_HALVING[dim] * halvings.sum() / count
            )
        return Step(splits, keys[singular], halvings)

    def _learn(self, whole: float, count: float) -> None:
        if self._last is not None:
            kept, split, before, asked = self._last
            self._decay = float(np.clip((whole - kept) / split, 1e-3, 0.7))
            self._closure = float(np.clip((count - before) / asked, 1.0, 3.0))

    def _splits(self, shares: np.ndarray, whole: float, count: float, room: float) -> np.ndarray:
        """Split the cells above a threshold, twice if their children would still be above it."""
        comm, children, decay = self._comm, 2**self._dim, self._decay
        # Thresholds at no round multiples, so that equal shares stay together on any rank count.
        thresholds = global_max(comm, shares) * 0.9871 * 0.8 ** np.arange(120)
        ordered = np.sort(shares)[::-1]
        sums = np.append(0.0, np.cumsum(ordered))
        once, twice = (
            np.searchsorted(-ordered, -t) for t in (thresholds, thresholds * children / decay)
        )
        once, twice, first, second = allreduce(
            comm, np.array([once, twice, sums[once], sums[twice]])
        )
        kept, split = float(allreduce(comm, sums[-1])) - first, first - (1 - decay) * second
        asked = (children - 1) * (once + children * twice)
        growth, predicted = 1 + self._closure * asked / count, kept + decay * split

        # In equal steps to the size at which the aim is met, as far as this mesh lets one see.
        reached = predicted <= _AIM * (1 - _GRADED_SHARE)
        balanced = reached | (kept <= 0.5 * decay * split)
        last = int(np.argmax(balanced)) if balanced.any() else len(thresholds) - 1
        most = _GROWTH
        if not reached[last] or growth[last] > _GROWTH:
            rate = max(math.log(whole / predicted[last]) / math.log(growth[last]), 0.5)
            needed = math.log(max(whole / _AIM, 2.0)) / rate
            most = math.exp(needed / max(math.ceil(needed / math.log(_GROWTH)), 1))
        last = min(last, max(int(np.searchsorted(growth, min(most, 0.95 * room), "right")) - 1, 0))
        self._last = kept[last], split[last], count, asked[last]
        return (shares > thresholds[last]) * 1 + (shares > thresholds[last] * children / decay)
