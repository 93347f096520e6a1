"""Rebuilds every table and figure of the paper and of docs/results.md: `./run_all.sh paper`."""
