"""The command line and the Python API. No other part sees a flag."""
