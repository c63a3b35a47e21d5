"""Experiment 2: a singular solution, for which only adaptive refinement is optimal."""

from comparison import paper_runs, report, size

import nondiv

results = paper_runs(nondiv.gallery.experiment2(), size(20_000))
report(results, "experiment2.png")
