"""Flat faces, of a boundary whose coordinates are rounded."""

import numpy as np

from nondiv.meshes.simplex_geometry import area_normals
from nondiv.support.errors import DomainError, format_point
from nondiv.support.tensors import unit

# Short coordinates may be exact, not rounded; so a larger angle is never put down to rounding.
ROUNDING_ANGLE = 2e-3


def face_normals(facets: np.ndarray, face: np.ndarray, noise: float) -> np.ndarray:
    """For each facet, the normal of the numbered flat face that it belongs to."""
    sums = np.zeros((face.max() + 1, facets.shape[2]))
    np.add.at(sums, face, area_normals(facets))
    normals = unit(sums)[face]
    anchors = facets[np.unique(face, return_index=True)[1], :1][face]
    bent = np.abs(np.sum((facets - anchors) * normals[:, None], axis=2)).max(axis=1) > 8 * noise
    if bent.any():
        raise DomainError(
            f"Near {format_point(facets[bent][0, 0])} the coordinates have too few digits to tell "
            "whether the boundary is straight. Save the mesh in double precision."
        )
    return normals
