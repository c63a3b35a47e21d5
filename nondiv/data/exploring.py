"""Samples of data that leave out no narrow feature, for what is decided once a problem."""

from collections.abc import Iterator

import numpy as np

from nondiv.data.cutting import cut
from nondiv.data.lookout import Judged, Lookout, Search
from nondiv.meshes.cells import Cells
from nondiv.points.blocks import PieceBlock, piece_blocks
from nondiv.points.pieces import Pieces
from nondiv.points.rules import composite, plain, probed, simplex
from nondiv.support.parallel import together, total

_POINTS = 20_000


class Exploration:
    """Some simplices, dissected by a lookout's switches. Creating it is collective.

    Attributes:
        pieces: They cover the simplices.
        crossings: Segments that start on a switch's zero.
    """

    def __init__(
        self, lookout: Lookout, cells: Cells, whole: Pieces, diameter: float, halvings: int = 0
    ) -> None:
        """`halvings` bring the cuts closer to curved zero sets."""
        search = Search(lookout, cells)
        found = search.dissect(whole, diameter)
        with together(cells.comm):
            for _ in range(halvings):
                rough = found.slopes.any(axis=1)
                found = Judged.join([found[~rough], found[rough].halved()])
            found, _, self.crossings = cut(search, found)
        self._cells, self._quiet = cells, whole[~np.isin(whole.cell, found.cell)]
        self._found = Pieces(found.cell, found.corners)
        self._count = int(total(cells.comm, len(self._quiet) + len(found)))
        self.pieces = Pieces.join([self._quiet, self._found])

    def blocks(self, cost: int = 1) -> Iterator[PieceBlock]:
        """A few points in each piece, and many if pieces are few and a point's `cost` is low."""
        dim = self.pieces.corners.shape[1] - 1
        parts = int((_POINTS / cost / 6 / max(self._count, 1)) ** (1 / dim))
        shape = simplex(dim)
        fine = probed(shape, composite(shape, 2, int(np.clip(parts, 1, 16))))
        yield from piece_blocks(self._cells, fine if parts else plain(shape, 1), self._quiet)
        yield from piece_blocks(self._cells, fine, self._found)
