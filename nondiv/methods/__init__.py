"""The discretisations, one module a method."""
