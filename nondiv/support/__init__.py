"""Errors, checks of arguments, MPI helpers and memory limits, which every layer uses."""
