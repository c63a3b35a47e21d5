"""Domains, meshes and their refinement. Nothing here knows the equation."""
