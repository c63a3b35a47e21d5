"""The 3D analogue of Experiment 1, with slices and isosurfaces in results/cube."""

from comparison import output, size

import nondiv

result = nondiv.run(
    nondiv.gallery.cube(),
    nondiv.Gradient(2),
    marking=nondiv.Uniform(),
    max_dofs=size(100_000),
    callback=nondiv.Table(),
    out=output("cube"),
    overwrite=True,
)
