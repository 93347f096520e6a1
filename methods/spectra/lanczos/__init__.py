"""Finite-temperature Lanczos (docs/lanczos.md)."""
