"""The transformer and the loop network, with their losses and their export."""
