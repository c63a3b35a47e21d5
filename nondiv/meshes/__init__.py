"""Distributed meshes under refinement and fitting. Nothing here knows the equation."""
