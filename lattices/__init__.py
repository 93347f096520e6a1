"""What a magnet is."""
