"""What users type, turned into magnets."""
