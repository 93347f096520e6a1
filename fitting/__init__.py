"""Measured curves against a magnet, and the fit of its couplings (docs/refining.md).

A fit has four parts, and none knows the inside of another:

    forward/    turns couplings into the magnet's own curves
    sample      adds what the sample brings: g, the mean field, free spins and backgrounds
    noise       estimates the covariance of the data from the residuals
    search      finds the minima of chi^2, and the errors from its profile

`fit` joins them, `runner` gives them their time and their checkpoints, and `summary` says what
they found. A model that is too slow for a search goes through `correction`.
A comparison without --refine is the same fit, with no coupling free.

In shapes, S counts the starts of a search, R the displaced copies of each that give its slopes,
k the refined names, P all nonlinear unknowns, and n the points of a curve.
"""
