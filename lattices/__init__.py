"""Magnets: their bonds, geometry, symmetries and exact solution."""
