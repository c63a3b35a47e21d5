"""Data as users state them, evaluated at arbitrary points."""
