"""The panels that show measured curves of one quantity, with their fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import counted
from .curves import CHI_T, MOLAR_LABELS, legend_below, log_abscissa
from .fit_results import Comparison, Refinement
from .fit_text import refined_value

MOST_IN_LEGEND = 8


def as_text(text: str) -> str:
    """Keep a user's text from being read as a formula, which wrapped titles and legends do."""
    return "".join(x if x.isprintable() else "?" for x in text).replace("$", r"\$")


def _abscissa(axes: Axes, found: Sequence[Comparison]) -> None:
    x = np.concatenate([each.curve.x for each in found])
    if found[0].curve.quantity == "M":
        axes.set_xlabel("$B$ (T)")
    else:
        axes.set_xlabel("$T$ (K)")
        if x.max() > 20 * x.min():
            log_abscissa(axes)


def _style(number: int, count: int) -> dict[str, Any]:
    size = 4 if count < 150 else 2
    colour = f"C{number % 10}"
    return {"ms": size, "color": colour, "ls": "none", "rasterized": count > 2000}


def measured_panel(axes: Axes, found: Sequence[Comparison], reduced: bool = False) -> None:
    """Draw the curves.

    If `reduced`, M is drawn against B / T, where a free spin's isotherms coincide.
    """
    for number, each in enumerate(found):
        curve = each.curve
        scale = (each.curve.held or 1.0) if reduced else 1.0
        x, y, fitted = np.array([curve.x, curve.y, each.fitted], dtype=float)[
            :, np.argsort(curve.x)
        ]
        lost = np.isnan(fitted)
        label = as_text(curve.title) if number < MOST_IN_LEGEND else None
        style = _style(number, len(x))
        axes.plot(x[~lost] / scale, y[~lost], marker="o", mfc="none", label=label, **style)
        if lost.any():
            label = None if any(None in x.fitted for x in found[:number]) else "left out"
            axes.plot(x[lost] / scale, y[lost], "x", ms=4, color="0.6", label=label)
        x, fitted = np.array(each.line or [x, fitted])  # older result files have no line
        axes.plot(x / scale, fitted, color=style["color"], lw=1, zorder=3)
    _abscissa(axes, found)
    if reduced:
        axes.set_xlabel("$B/T$ (T/K)")
    axes.set_ylabel(MOLAR_LABELS[CHI_T if curve.quantity == "chi T" else curve.observable])
    names = ", ".join(dict.fromkeys(each.curve.name for each in found))
    axes.set_title(as_text(names), fontsize="small", wrap=True)
    legend_below(axes)


def residual_panel(axes: Axes, found: Sequence[Comparison]) -> None:
    axes.axhline(0, color="k", lw=1)
    for number, each in enumerate(found):
        residuals = np.array(each.residuals, dtype=float)
        axes.plot(each.curve.x, residuals, marker="o", **_style(number, len(residuals)))
    _abscissa(axes, found)
    axes.update_datalim([(x, 0) for each in found for x in each.curve.x])  # as wide as the data
    axes.autoscale_view()
    axes.set_ylabel("(measured - fitted) / error")
    if fitted := [each for each in found if each.chi_square is not None]:
        chi_square = sum(x.chi_square or 0 for x in fitted)
        freedom = sum(x.freedom for x in fitted)
        verdict = "BAD FIT: " if any(x.code == "bad_fit" for x in fitted[0].warnings) else ""
        title = rf"{verdict}$\chi^2$ = {chi_square:.4g} for {freedom} degrees of freedom"
        axes.set_title(title, fontsize="small")


def chi_square_panel(axes: Axes, found: Refinement) -> None:
    x, y, rise = np.array(found.chi_square_map)
    shades = axes.contourf(x, y, rise.clip(0), [0, 1, 4, 9, 16], cmap="Blues_r", extend="max")
    axes.figure.colorbar(shades, ax=axes, label=r"$\chi^2$ above its least")
    axes.locator_params(axis="x", nbins=4)
    names = list(found.values)[:2]
    axes.plot(*(found.minima[0].couplings[name] for name in names), "+", color="C3", ms=10)
    labels = [f"{x} ({found.units[x]})" if x in found.units else x for x in names]
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)
    title = ", ".join(f"{name} = {refined_value(found, name)}" for name in names)
    if others := len(found.minima) - 1:
        title += f"\n{counted(others, 'other minimum', 'other minima')} elsewhere"
    axes.set_title(title, fontsize="small", parse_math=False)
