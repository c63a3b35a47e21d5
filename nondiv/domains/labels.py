"""The tags and names by which parts of a domain are chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nondiv.meshes.boundary import Boundary
from nondiv.meshes.coordinate_hashes import cell_keys
from nondiv.support.types import Mask, Points

_SIDES = {
    1: ("left right",),
    2: ("left right", "bottom top"),
    3: ("left right", "front back", "bottom top"),
}


@dataclass(frozen=True)
class Labels:
    """Every rank holds all of them.

    Attributes:
        facets: For each facet tag or name, which facets of the `Boundary` bear it.
        cells: The cell tag for each name.
    """

    facets: Mapping[int | str, Mask] = field(default_factory=dict)
    cells: Mapping[str, int] = field(default_factory=dict)


def labels_of(
    boundary: Boundary, facets: Points, tags: np.ndarray, names: Mapping[tuple[int, int], str]
) -> Labels:
    """From tagged facets, (facets, d, d), and the names of tags by their dimension."""
    dim, own, keys = facets.shape[2], cell_keys(boundary.facets), cell_keys(facets)
    chosen: dict[int | str, Mask] = {}
    for tag in np.unique(tags).tolist():
        mask = np.isin(own, keys[tags == tag])
        for label in (tag, names.get((dim - 1, tag))) if mask.any() else ():
            if label is not None:
                chosen[label] = chosen.get(label, False) | mask
    return Labels(chosen, {name: tag for (of, tag), name in names.items() if of == dim})


def sides_of_box(boundary: Boundary) -> Labels:
    """The names of a `Grid`'s sides."""
    return Labels(
        {
            name: sign * boundary.normals[:, axis] > 0.5
            for axis, pair in enumerate(_SIDES[boundary.normals.shape[1]])
            for name, sign in zip(pair.split(), (-1, 1))
        }
    )
