"""The measurements behind docs/performance.md: `./run_all.sh bench`."""
