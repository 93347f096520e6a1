"""The loop network."""
