"""Infinite chains and ladders, by a purified matrix product state (docs/crystals.md).

The state is exp(-beta H / 2) applied to sites that are each maximally entangled with an ancilla, so
its norm is Z and its means are thermal. It is cooled by infinite time-evolving block decimation.
There is no sign problem and no size error.

    blocks        gathers the sites into two repeating blocks, and builds their operators
    state         the two tensors, and one gate with its truncation
    environment   the fixed points of the transfer matrix, and the means that they give
    cooling       from beta = 0 to each temperature
    pairs         correlations and S(q)
    method        from a task to results, at one bond dimension

In shapes, n counts the fields of a batch. l, m and r are bonds of the dimension D or less, p and q
are the states of two neighbouring blocks, and a and b are those of their ancillas.
"""
