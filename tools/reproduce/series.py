"""Infinite lattices, by Pade sums of high-temperature series. They judge results, and enter none.

The coefficients are those of bsbierski/Dyn-HTE to the 12th order, and for J2 our own to the 10th.
An error is three times the spread of the approximants.
"""

# By lattice, J2 and beta: the energy and the susceptibility per site, each with its error.
SERIES: dict[tuple[str, float, float], tuple[tuple[float, float], tuple[float, float]]] = {
    ("kagome", 0, 1): ((-0.285977, 5e-05), (0.102461, 3e-05)),
    ("kagome", 0, 1.25): ((-0.320945, 0.0005), (0.108696, 0.0005)),
    ("kagome", 0, 1.5): ((-0.345841, 0.002), (0.113378, 0.002)),
    ("pyrochlore", 0, 0.75): ((-0.294877, 1e-05), (0.076017, 1e-05)),
    ("pyrochlore", 0, 1): ((-0.342332, 0.0001), (0.081787, 0.0002)),
    ("square", 0, 1): ((-0.387565, 2e-05), (0.093538, 1e-06)),
    ("square", 0, 1.4): ((-0.496256, 0.0005), (0.090693, 1e-05)),
    ("square", 0.1, 0.1): ((-0.038184, 1e-06), (0.022418, 1e-06)),
    ("square", 0.1, 0.2): ((-0.076708, 1e-06), (0.040290, 1e-06)),
    ("square", 0.1, 0.4): ((-0.153085, 1e-06), (0.065483, 1e-06)),
    ("square", 0.1, 0.6): ((-0.225972, 1e-06), (0.080525, 1e-06)),
    ("square", 0.1, 0.8): ((-0.292946, 6e-06), (0.088786, 1e-06)),
    ("square", 0.1, 1): ((-0.352576, 5e-05), (0.092516, 1e-06)),
    ("square", 0.1, 1.2): ((-0.404358, 0.0003), (0.093205, 6e-06)),
    ("square", 0.1, 1.5): ((-0.467878, 0.002), (0.090616, 4e-05)),
    ("square", 0.5, 0.1): ((-0.045047, 1e-06), (0.021624, 1e-06)),
    ("square", 0.5, 0.2): ((-0.086249, 1e-06), (0.037768, 1e-06)),
    ("square", 0.5, 0.4): ((-0.156891, 1e-06), (0.059160, 1e-06)),
    ("square", 0.5, 0.6): ((-0.213070, 2e-06), (0.071715, 1e-06)),
    ("square", 0.5, 0.8): ((-0.257281, 2e-05), (0.079317, 9e-06)),
    ("square", 0.5, 1): ((-0.292176, 0.0001), (0.083998, 4e-05)),
    ("square", 0.5, 1.2): ((-0.320041, 0.0004), (0.086854, 0.0001)),
    ("triangular", 0, 0.9): ((-0.338322, 6e-05), (0.079520, 4e-06)),
    ("triangular", 0, 1): ((-0.357211, 0.0002), (0.081396, 1e-05)),
    ("triangular", 0, 1.2): ((-0.388076, 0.0009), (0.084106, 7e-05)),
    ("triangular", 0, 1.4): ((-0.411671, 0.004), (0.085897, 0.0003)),
}

# The beta at which the series' chi is no longer known to 1%. There the robust spread, 1.48 median
# deviations, of the central approximants of the orders 11 and 12 with no pole nearby reaches that.
ENDS = {"triangular": 2.35, "kagome": 2.2, "pyrochlore": 3.35, "square": 2.7}  # with no J2
