"""Experiment 1: a piecewise smooth solution, for which uniform refinement is already optimal."""

from comparison import paper_runs, report, size

import nondiv

results = paper_runs(nondiv.gallery.experiment1(), size(20_000))
report(results, "experiment1.png")
