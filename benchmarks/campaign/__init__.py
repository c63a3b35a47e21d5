"""Random problems with plain data, on which `value_tol` is checked against finer solutions."""
