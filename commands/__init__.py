"""The door: flags come in here, and go no further."""
