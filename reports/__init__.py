"""What an estimate yields."""
