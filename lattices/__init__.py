"""Geometries, couplings, bond files, symmetries and exact diagonalization."""
