"""Experiment 1 from a mesh that does not follow the jumps of A."""

from comparison import paper_runs, report, size

import nondiv

results = paper_runs(nondiv.gallery.experiment1_nonmatching(), size(20_000))
report(results, "experiment1_nonmatching.png")
