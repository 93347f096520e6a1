"""Measured curves and their fit, as text."""

from collections.abc import Sequence

from ..analysis.comparison import Comparison
from ..analysis.regression import ASSUMED_ERROR
from ..lattices.curve import QUANTITIES, Curve


def curves_read(curves: Sequence[Curve]) -> list[str]:
    """Which columns, masses and mole were taken, and which curves."""
    lines, before = [], None
    for curve in curves:
        if (curve.name, curve.source) != before:
            lines.append(f"{curve.name}: {curve.source}")
            before = curve.name, curve.source
        lines.append(f"  curve {curve.number}: {curve.title}, {_span(curve, curve.x)}")
    return lines


def _span(curve: Curve, x: Sequence[float]) -> str:
    unit = "T" if curve.quantity == "M" else "K"
    return f"{len(x)} points, from {min(x):.4g} to {max(x):.4g} {unit}"


def fit_lines(found: Sequence[Comparison]) -> list[str]:
    fitted = [x for x in found if x.chi_square is not None]
    lines = ["Too few points are within reach for a fit."]
    if fitted:
        first, chi_square = fitted[0], sum(x.chi_square or 0 for x in fitted)
        verdict = "BAD FIT" if first.warnings else "Fit"
        state = {True: " (converged)", False: " (not converged)", None: ""}[first.converged]
        lines = [
            f"{verdict}{state}: chi^2 = {chi_square:.4g} for {sum(x.freedom for x in fitted)} "
            "degrees of freedom"
        ]
        lines += [f"  WARNING {x.code}: {x.message}" for x in first.warnings]
        named = ({"g": first.g} if first.g else {}) | first.terms
        lines += [f"  {name} = {value}" for name, value in named.items()]
    for each in found:
        curve = each.curve
        lines.append(f"  curve {curve.number}, {curve.title} in {QUANTITIES[curve.quantity][1]}:")
        if each.chi_square is not None:
            unit = "J/(mol K)" if curve.quantity == "C" else "cm^3/mol"
            assumed = f", taking errors of {ASSUMED_ERROR:.0%}, since the file gives none"
            lines.append(
                f"    background {each.background} {unit}; chi^2 = {each.chi_square:.4g}"
                + assumed * (not curve.errors)
            )
        if lost := [x for x, y in zip(curve.x, each.fitted, strict=True) if y is None]:
            lines.append(f"    out of reach: {_span(curve, lost)}")
    return lines
