"""Measured curves against a magnet, and the fit of its couplings."""
