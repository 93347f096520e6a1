"""The infinite crystal."""
