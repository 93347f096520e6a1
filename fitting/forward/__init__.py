"""The forward models, which turn couplings into a magnet's curves."""
