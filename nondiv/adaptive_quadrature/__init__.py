"""Adaptive quadrature with error control, for integrands that hold users' data."""
