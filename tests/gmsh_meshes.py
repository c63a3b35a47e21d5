"""Mesh files written by Gmsh itself, as users would make them."""

import contextlib
import math
from functools import partial
from pathlib import Path

import gmsh


def _square(occ):
    occ.addRectangle(0, 0, 0, 1, 1)


def _two_materials(occ):
    left, right = occ.addRectangle(0, 0, 0, 0.5, 1), occ.addRectangle(0.5, 0, 0, 0.5, 1)
    occ.fragment([(2, left)], [(2, right)])


def _unmerged(occ):
    occ.addRectangle(0, 0, 0, 0.5, 1)
    occ.addRectangle(0.5, 0, 0, 0.5, 1)


def _overlapping(occ):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.addDisk(0.5, 0.5, 0, 0.2, 0.2)


def _two_cubes(occ):
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.addBox(2, 0, 0, 1, 1, 1)


def _disk(occ):
    occ.addDisk(0, 0, 0, 1, 1)


def _ellipse(occ):
    occ.addDisk(0, 0, 0, 1, 0.5)


def _half_disk(occ):
    """The upper half of the unit disk."""
    occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(-2, 0, 0, 4, 2))])


def _stadium(occ):
    """The rectangle [-0.5, 0.5] x [-0.5, 0.5] with half-disks on its left and right sides."""
    outline = [(-0.5, -0.5), (0.5, -0.5), (1, 0), (0.5, 0.5), (-0.5, 0.5), (-1, 0)]
    a, b, c, d, e, f = (occ.addPoint(x, y, 0) for x, y in outline)
    left, right = occ.addPoint(-0.5, 0, 0), occ.addPoint(0.5, 0, 0)
    curves = [occ.addLine(a, b), occ.addCircleArc(b, right, c), occ.addCircleArc(c, right, d)]
    curves += [occ.addLine(d, e), occ.addCircleArc(e, left, f), occ.addCircleArc(f, left, a)]
    occ.addPlaneSurface([occ.addCurveLoop(curves)])


def _annulus(occ):
    """Radii 0.5 and 1."""
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])


def _polyhedron(occ):
    """The tetrahedron with corners 0, (1, 0.1, 0.2), (0.2, 1, 0.1) and (0.1, 0.2, 1)."""
    corners = [(0, 0, 0), (1, 0.1, 0.2), (0.2, 1, 0.1), (0.1, 0.2, 1)]
    points = [occ.addPoint(*corner) for corner in corners]
    lines = {(i, j): occ.addLine(points[i], points[j]) for j in range(4) for i in range(j)}
    faces = [
        occ.addPlaneSurface([occ.addCurveLoop([lines[i, j], lines[j, k], lines[i, k]])])
        for i, j, k in [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]
    ]
    occ.addVolume([occ.addSurfaceLoop(faces)])


def ball(occ):
    occ.addSphere(0, 0, 0, 1)


def cylinder(occ):
    """Radius 1, from z = −1 to 1."""
    occ.addCylinder(0, 0, -1, 0, 0, 2, 1)


def shell(occ):
    """Radii 0.5 and 1."""
    occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, 0, 0.5))])


def _crack(occ, dim, start):
    """(−1, 1)ᵈ and a crack in y = 0, from x = `start` to 0.5 and in 3D from z = −0.5 to 0.5."""
    if dim == 2:
        body = occ.addRectangle(-1, -1, 0, 2, 2)
        crack = occ.addLine(occ.addPoint(start, 0, 0), occ.addPoint(0.5, 0, 0))
    else:
        body = occ.addBox(-1, -1, -1, 2, 2, 2)
        crack = occ.addRectangle(start, -0.5, 0, 0.5 - start, 1)
        occ.rotate([(2, crack)], 0, 0, 0, 1, 0, 0, math.pi / 2)
    occ.fragment([(dim, body)], [(dim - 1, crack)])


def open_crack(model):
    """For `after`, with the shapes "crack-…"."""
    dim = model.getDimension()
    options = {"Dimension": dim - 1}
    for name, lower, right in (("PhysicalGroup", 1, 0.6), ("OpenBoundaryPhysicalGroup", 2, -0.99)):
        found = model.getEntitiesInBoundingBox(-1.1, -0.01, -0.6, right, 0.01, 0.6, dim - lower)
        entities = [entity for _, entity in found]
        options[name] = model.addPhysicalGroup(dim - lower, entities) if found else 0
    for name, value in options.items():
        gmsh.plugin.setNumber("Crack", name, value)
    gmsh.plugin.run("Crack")


def slab(occ):
    """The unit cube in two layers of prisms, or with `quads` of hexahedra."""
    occ.extrude([(2, occ.addRectangle(0, 0, 0, 1, 1))], 0, 0, 1, [2], recombine=True)


def rod(occ):
    """The unit disk, extruded like `slab`."""
    occ.extrude([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 1, [2], recombine=True)


def hybrid(occ):
    """`slab` and a unit cube of tetrahedra beside it, with pyramids where they meet."""
    slab(occ)
    side = occ.getEntitiesInBoundingBox(0.9, -0.1, -0.1, 1.1, 1.1, 1.1, 2)
    occ.extrude(side, 1, 0, 0)


SHAPES = {
    "square": _square,
    "two-materials": _two_materials,
    "unmerged": _unmerged,
    "overlapping": _overlapping,
    "two-cubes": _two_cubes,
    "ball": ball,
    "cylinder": cylinder,
    "shell": shell,
    "disk": _disk,
    "ellipse": _ellipse,
    "half-disk": _half_disk,
    "stadium": _stadium,
    "annulus": _annulus,
    "polyhedron": _polyhedron,
    "crack-2d": partial(_crack, dim=2, start=-1),
    "crack-2d-inside": partial(_crack, dim=2, start=-0.5),
    "crack-3d": partial(_crack, dim=3, start=-1),
    "crack-3d-inside": partial(_crack, dim=3, start=-0.5),
}


@contextlib.contextmanager
def _running_gmsh():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    finally:
        gmsh.finalize()


def write(
    path,
    shape,
    size,
    *,
    version=4.1,
    binary=False,
    order=1,
    quads=False,
    groups=True,
    options=None,
    before=None,
    after=None,
):
    """Mesh a shape (a name in SHAPES, or a function of gmsh.model.occ) and return the path.

    With `groups`, each surface (or volume) is a physical group with the tag 1, 2, ...
    `options` are Gmsh's; `before` and `after` are called with gmsh.model around the meshing.
    """
    settings = {
        "Mesh.MeshSizeMin": size,
        "Mesh.MeshSizeMax": size,
        "Mesh.MshFileVersion": version,
        "Mesh.Binary": binary,
        "Mesh.ElementOrder": order,
        "Mesh.RecombineAll": quads,
    }
    with _running_gmsh():
        SHAPES.get(shape, shape)(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        dimension = gmsh.model.getDimension()
        if groups:
            for tag, (_, entity) in enumerate(gmsh.model.getEntities(dimension), start=1):
                gmsh.model.addPhysicalGroup(dimension, [entity], tag, f"material {tag}")
        for name, value in (settings | (options or {})).items():
            gmsh.option.setNumber(name, float(value))
        if before:
            before(gmsh.model)
        gmsh.model.mesh.generate(dimension)
        if after:
            after(gmsh.model)
        gmsh.write(str(path))
    return Path(path)
