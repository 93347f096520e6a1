"""The generator of methods/series/graphs.npz, which holds the weights of the series."""
