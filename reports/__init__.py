"""What an estimate yields, as objects, files, tables and plots."""
