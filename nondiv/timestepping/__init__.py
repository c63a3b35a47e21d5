"""`evolve`: a time integrator, the estimate of its error, and the loop that refines in space and
time."""
