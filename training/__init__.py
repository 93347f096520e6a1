"""Training a network on samples."""
