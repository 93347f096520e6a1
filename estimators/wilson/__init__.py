"""Wilson loops: RSSE for any exchange tensor, in any field (docs/method.md has the derivation).

Each tensor is a sum of rotated Heisenberg bonds, c s.(R s'). The sum over the spins of one loop
is then the trace of the SU(2) matrices along it, as for a Wilson loop of lattice gauge theory:

    W = W_Heisenberg  prod_loops (1/2) tr prod_k U_k.

U_k is the rotation of a bond that the loop passes, or exp(tau h.s) along a stretch tau of time.
M and chi are derivatives of the traces by the field. An isotropic magnet has every U_k = 1.

The method extends the paper's RSSE (Qiao and Wang, arXiv:2605.26814). It is exact, but the traces
have a sign of their own, so strong anisotropy limits it to temperatures near the couplings.
"""
