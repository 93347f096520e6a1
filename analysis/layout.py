"""Where each quantity stands among the columns."""

SIGN, ORDER, ORDER_SQUARED, WINDING = range(4)  # s, n s, n^2 s, and s * squared windings / N
