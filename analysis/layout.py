"""The names of the columns that chains record. Each is multiplied by the sign s.

The sign comes first. After the named columns come the correlations, one for each orbit of pairs.
"""

SIGN = 0
COLUMNS = (
    "sign",  # 1
    "order",  # n, the number of operators
    "order_squared",
    "moment_squared",  # 4 M^2 / N, which with no field is the squared windings over N
    "moment",  # M / N, in a field alone
    "order_moment",  # n M / N, likewise
)
Names = tuple[str, ...]
