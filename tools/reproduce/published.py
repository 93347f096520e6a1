"""Figures printed in the paper, arXiv:2605.26814."""

from pathlib import Path
from typing import Any

TRIANGLE = "triangular:3x1"
TETRAHEDRON = "triangular:2x2"
THREE = "triangular:3x3"

# By beta: variance reduction of the sign and of <n s>, and error reduction of the energy.
PAPER: dict[str, dict[float, tuple[float, float, float]]] = {
    TRIANGLE: {
        6: (84.2, 62.8, 4.45), 7: (93.1, 83.7, 3.62), 8: (72.5, 61.0, 3.93), 9: (99.5, 88.1, 4.65),
        10: (127, 81.0, 3.91), 11: (109, 91.1, 5.15), 12: (113, 86.7, 4.73), 13: (90.1, 119, 5.31),
        14: (91.3, 81.8, 2.21), 15: (89.9, 110, 3.00),
    },
    TETRAHEDRON: {
        3: (23.8, 20.5, 3.61), 3.5: (23.7, 20.2, 3.98), 4: (25.4, 27.1, 3.71),
        4.5: (28.4, 34.4, 3.53), 5: (40.5, 43.2, 4.23), 5.5: (47.8, 50.6, 3.68),
        6: (48.5, 62.1, 4.04), 6.5: (50.1, 64.5, 4.25), 7: (77.1, 67.8, 4.99),
        7.5: (74.5, 62.9, 2.44), 8: (58.0, 91.9, 4.03),
    },
}  # fmt: skip
SHORT = {TRIANGLE: "triangle", TETRAHEDRON: "tetrahedron", THREE: "3x3"}

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
MAGNETS: dict[str, dict[str, Any]] = {
    "sawtooth": {"lattice": EXAMPLES / "sawtooth6.bonds"},
    "ring": {"lattice": EXAMPLES / "ferro_j1j2_ring8.bonds"},
    **{short: {"lattice": lattice} for lattice, short in SHORT.items()},
}
