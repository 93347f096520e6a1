"""The loop update, for magnets with no sign (docs/method.md, "The loop sampler")."""
