"""Running the Markov chains to a budget."""
