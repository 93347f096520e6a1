"""Where strings come from."""
