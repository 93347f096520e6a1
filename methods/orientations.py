"""The directions of a powder average, with their weights."""

from collections import Counter
from functools import lru_cache

import numpy as np

from ..magnets.anisotropy import Anisotropy, Direction, cleaned

# The degrees of the spherical harmonics that each rule is exact for. The first is exact for chi
# with no field. The first four of Lebedev's rules each hold the points of the one before.
DEGREES = (3, 5, 7, 11, 17, 23, 31, 41, 59, 83, 131)


@lru_cache(maxsize=32)
def orientations(anisotropy: Anisotropy, degree: int) -> dict[Direction, float]:
    """Return the directions of a rule.

    Those that a symmetry relates, as opposite ones, count as one.
    """
    from scipy.integrate import lebedev_rule

    frame, symmetry = anisotropy.symmetry_of_powder()
    points, weights = lebedev_rule(degree)
    if symmetry == "sphere":
        points = frame[:, 2:]
        weights = np.ones(1)
    elif symmetry == "axis":
        height, weights = np.polynomial.legendre.leggauss(degree + 1)
        height, weights = (points[2], np.ones(6)) if degree == DEGREES[0] else (height, weights)
        points = np.array([np.sqrt(1 - height**2), 0 * height, height])
    found = Counter[Direction]()
    for point, weight in zip(points.T.round(14), weights / weights.sum(), strict=True):
        if symmetry == "none":
            point = point * np.sign(point[point != 0][0])
        elif symmetry != "whole":
            point = abs(point)
        found[tuple((cleaned(point @ frame) + 0.0).tolist())] += weight
    return dict(found)
