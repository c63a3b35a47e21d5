"""The user's level-set functions."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from nondiv.data.datum import expression
from nondiv.data.fields import Fields, not_finite
from nondiv.domains.region import Region
from nondiv.meshes.levelsets import LevelSet
from nondiv.support.errors import InputError
from nondiv.support.types import Formula, Points


def _values(fields: Fields, points: Points, anywhere: bool = False) -> np.ndarray:
    values = np.broadcast_to(fields.at(np.moveaxis(points, -1, 0))[0], points.shape[:-1])
    if not anywhere and not np.isfinite(values).all():
        raise not_finite(fields.names[0], points[~np.isfinite(values)][0])
    return values


def level_sets(interfaces: Sequence[Formula], region: Region) -> list[LevelSet]:
    """The interfaces as functions of arrays of points."""
    if not isinstance(interfaces, list | tuple):
        raise InputError(
            "interfaces must be a list of level-set functions: [lambda x: x[0] - 0.3]."
        )
    if interfaces and region.dim == 3:
        raise InputError("Meshes are fitted to interfaces in 2D only. In 3D leave interfaces out.")
    result: list[LevelSet] = []
    for i, interface in enumerate(interfaces):
        name = f"interfaces[{i}]"
        fields = Fields(region, [(name, expression(name, interface, region))])
        if fields.functions or not fields.program.inputs:
            raise InputError(f"{name} must be a formula in x that is zero on the interface.")
        result.append(partial(_values, fields))
    return result
