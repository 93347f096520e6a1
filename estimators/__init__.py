"""The ways to turn a batch of strings into weighted columns."""
