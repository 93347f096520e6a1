"""Rebuilds docs/results.md: `./run_all.sh paper`."""
