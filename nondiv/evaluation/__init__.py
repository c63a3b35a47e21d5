"""Quadrature rules, and finite element functions at points."""
