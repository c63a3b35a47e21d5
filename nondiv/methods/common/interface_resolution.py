"""A first mesh that can be fitted."""

import itertools

import numpy as np

from nondiv.equations.equation import Equation
from nondiv.meshes.background import splittable
from nondiv.meshes.intervals import with_vertices_at_zeros
from nondiv.meshes.level_sets import too_coarse
from nondiv.meshes.triangulation import Triangulation
from nondiv.support.errors import InputError, format_first
from nondiv.support.parallel import allgather, allreduce, anywhere, collective_errors


def resolved_for_interfaces(equation: Equation, extra: int) -> Triangulation:
    """The domain's mesh, refined until each interface is nearly straight in each cell; with at
    most twice its cells and `extra` more. An interval gets a vertex at each. Collective."""
    mesh = equation.region.first_mesh
    if equation.region.dim == 1:
        return with_vertices_at_zeros(mesh, [*equation.level_sets, *equation.detected_level_sets])
    comm, limit = mesh.comm, extra + 2 * allreduce(mesh.comm, mesh.count)
    for step in itertools.count() if equation.level_sets else ():
        with collective_errors(comm):
            coarse = np.any(
                [too_coarse(f, mesh.corners, step > 4) for f in equation.level_sets], axis=0
            )
        coarse &= splittable(mesh.corners, equation.region.boundary.diameter)
        if not anywhere(comm, coarse):
            break
        if allreduce(comm, mesh.count + 4 * np.count_nonzero(coarse)) > limit:
            where = format_first(allgather(comm, mesh.corners[coarse][:1, 0]))
            raise InputError(
                f"{limit} cells do not resolve the interfaces near {where}. Give each curve, "
                "and each side of a thin strip, its own smooth level set; or refine the mesh."
            )
        mesh = mesh.refine(coarse)
    return mesh
