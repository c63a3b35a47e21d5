"""Indicators, error bounds, and the integrals that they rest on."""
