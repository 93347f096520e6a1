"""Estimates as points with error bars."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from ..analysis.value import Estimate

Points = NDArray[np.float64]


def numbers(values: Sequence[Estimate], field: str) -> Points:
    return np.array([getattr(value, field) for value in values], dtype=float)


def error_bars(
    axes: Axes, x: ArrayLike, values: Sequence[Estimate], label: str, colour: str
) -> None:
    """The improved estimates, or the raw ones under the label "raw". Unknown ones are left out."""
    kind, marker, size = ("raw_", "s", 6) if label == "raw" else ("", "o", 4)
    means, errors = numbers(values, kind + "mean"), numbers(values, kind + "error")
    inside = "none" if kind else colour
    axes.errorbar(
        x, means, errors, fmt=marker, ms=size, color=colour, mfc=inside, capsize=2, label=label
    )


def raw_and_improved(axes: Axes, x: Points, values: Sequence[Estimate]) -> None:
    if any(value.raw_mean is not None for value in values):
        error_bars(axes, x, values, "raw", "0.65")
    error_bars(axes, x, values, "improved", "C0")
