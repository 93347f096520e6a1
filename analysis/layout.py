"""Where each quantity stands among the columns. Each is multiplied by the sign s.

After these come the correlations, one column for each orbit of site pairs.
"""

SIGN, ORDER, ORDER_SQUARED = range(3)  # 1, n and n^2
WINDING = 3  # 4 M^2 / N, which with no field is the squared windings over N
MOMENT, ORDER_MOMENT = 4, 5  # M / N and n M / N, in a field alone
