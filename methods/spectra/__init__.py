"""Thermodynamics from the levels of H: by diagonalization, and by Lanczos."""
