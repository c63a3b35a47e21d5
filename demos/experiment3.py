"""Experiment 3: A jumps across curves. Fitting the mesh to them doubles the rate."""

from comparison import output, paper_runs, report, size

import nondiv

results = paper_runs(nondiv.gallery.experiment3(), size(20_000))
results["Taylor–Hood, fitted"] = fitted = nondiv.adapt(
    nondiv.gallery.experiment3_fitted(),
    nondiv.Mixed(2),
    marking=nondiv.Doerfler(0.3),
    max_dofs=size(20_000),
)
report(results, "experiment3.png")
fitted.solution.plot(output("experiment3_fitted_mesh.png"), "mesh")
