"""The paper's method on the samples of any Monte Carlo over discrete sequences (docs/sequences.md).

    data        `Sequences`: the samples, and the checks of their shapes
    control     `Control`: the networks that give q+ and q-, and its files
    training    `train_control`
    improve     `improve`: the coefficients, the means and the errors
    guards      the refusals that protect the zero mean
    stray       the part of q that the samples never reach, which widens the errors
    overlap     how the training samples are recognized again
    strings     the operator strings of `ncv_torch.sample` as such sequences

Only the last knows of spins. In shapes, S counts the samples, L their steps, V the vocabulary, and
D the distributions: q+ and q- for the sign, and two more for each observable.
"""
