"""Speed and memory, behind docs/performance.md: `./run_all.sh bench`."""
