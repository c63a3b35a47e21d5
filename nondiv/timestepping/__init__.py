"""`evolve`: a time integrator, a step-size controller, remeshing, and the output times."""
