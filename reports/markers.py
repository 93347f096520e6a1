"""Estimates as points with error bars."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from ..analysis.value import Estimate

Points = NDArray[np.float64]
COLOURS = {"qmc": "C0", "exact": "C1", "series": "C2", "continuation": "C4", "mps": "C9"}


def numbers(values: Sequence[Estimate], field: str) -> Points:
    return np.array([getattr(value, field) for value in values], dtype=float)


def error_bars(
    axes: Axes, x: ArrayLike, values: Sequence[Estimate], label: str, colour: str
) -> None:
    """Draw the improved estimates, or the raw ones under the label "raw".

    Unknown ones are left out.
    """
    kind, marker, size = ("raw_", "s", 6) if label == "raw" else ("", "o", 4)
    means = numbers(values, kind + "mean")
    errors = numbers(values, kind + "error")
    inside = "none" if kind else colour
    axes.errorbar(
        x, means, errors, fmt=marker, ms=size, color=colour, mfc=inside, capsize=2, label=label
    )


def raw_and_improved(axes: Axes, x: Points, values: Sequence[Estimate]) -> None:
    if any(value.raw_mean is not None for value in values):
        error_bars(axes, x, values, "raw", "0.65")
    error_bars(axes, x, values, "improved", "C0")


def size_band(
    axes: Axes, x: Points, values: Sequence[Estimate], colour: str, label: str | None
) -> None:
    """Shade one size error to either side."""
    order = np.argsort(x)
    means, widths = (numbers(values, name)[order] for name in ("mean", "size_error"))
    if np.isfinite(widths).any():
        axes.fill_between(
            x[order], means - widths, means + widths, color=colour, alpha=0.3, lw=0, label=label
        )


def by_method(axes: Axes, x: Points, values: Sequence[Estimate], methods: Sequence[str]) -> None:
    size_band(axes, x, values, "0.5", "size error")
    for method in dict.fromkeys(
        m for m, y in zip(methods, values, strict=True) if y.mean is not None
    ):
        places = [k for k, name in enumerate(methods) if name == method]
        error_bars(axes, x[places], [values[k] for k in places], method, COLOURS.get(method, "C3"))
