"""The infinite crystal, in rounds of work (docs/crystals.md).

method       splits the crystal into pieces, runs the rounds and makes the results
rounds       the one loop, which alone looks at the clock
sources      the list of what can do a round. Each has a file, and `source` is their interface
findings     what a round has found
joining      from all findings to one value with its errors, by the rules of `finite_size`
grid         the temperatures at which the sources are compared
"""
