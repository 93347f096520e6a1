"""The door, where flags end."""
