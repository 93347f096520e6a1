"""What follows from the pairings of an operator string.

Everything here compiles with TorchScript, so that an exported model carries its own topology.

Shape letters, used throughout the project:

    N sites      B bonds      S strings     L operators in a padded string
    C chains     M cutoff     K window      Z pairings (strings times steps)
    H width      G controls   Q columns     P orbits of site pairs

Z and C come last wherever they can, so that elementwise work runs over contiguous memory.
"""
