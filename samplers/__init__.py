"""Batched RSSE Markov chains, their warm-up, and sample files."""
