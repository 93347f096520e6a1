"""Fitting the couplings to measured curves (docs/refining.md)."""
