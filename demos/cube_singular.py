"""A point singularity in 3D: adaptive against uniform refinement."""

from comparison import report, size

import nondiv

problem = nondiv.gallery.cube_singular()
results = {
    label: nondiv.adapt(problem, nondiv.Gradient(2), marking=marking, max_dofs=size(100_000))
    for label, marking in {"uniform": nondiv.Uniform(), "adaptive": nondiv.Doerfler()}.items()
}
report(results, "cube_singular.png")
