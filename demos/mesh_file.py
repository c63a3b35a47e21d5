"""A Gmsh mesh with two materials, and a coefficient by cell tag."""

from pathlib import Path

from comparison import output, size

import nondiv

domain = nondiv.read_mesh(Path(__file__).parent / "meshes/two_materials.msh")
problem = nondiv.Problem(domain, A={1: [[1, 0], [0, 1]], 2: [[10, 6], [6, 10]]}, f=-1.0)
result = nondiv.adapt(problem, tol=1e-3, max_dofs=size(100_000), callback=nondiv.Table())
result.solution.plot(output("mesh_file.png"))
nondiv.echo(result)
