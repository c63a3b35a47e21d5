"""Constraints, assembly and linear solvers. Nothing here knows the equation."""
