"""The ways from a magnet to its results."""
