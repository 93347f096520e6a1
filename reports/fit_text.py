"""Measured curves and their fit, as text."""

import itertools
from collections.abc import Sequence

from ..readers.curve import QUANTITIES, Curve
from .fit_results import Comparison, Refinement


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
    if len(x) == 1:
        return f"one point, at {x[0]:.4g} {unit}"
    return f"{len(x)} points, from {min(x):.4g} to {max(x):.4g} {unit}"


def fit_lines(found: Sequence[Comparison], refined: bool) -> list[str]:
    """If the fit is `refined`, its verdict, its warnings and g have been said before."""
    fitted = [x for x in found if x.chi_square is not None]
    lines = ["Too few points are within reach for a fit."]
    if fitted:
        first, chi_square = fitted[0], sum(x.chi_square or 0 for x in fitted)
        codes = {x.code for x in first.warnings} - {"missing_term", "large_background"}
        verdict = "BAD FIT" if codes else "Fit"
        state = {True: " (converged)", False: " (not converged)", None: ""}[first.converged]
        size = f"chi^2 = {chi_square:.4g} for {sum(x.freedom for x in fitted)} degrees of freedom"
        lines = [f"The curves: {size}" if refined else f"{verdict}{state}: {size}"]
        if not refined:
            lines += [f"  WARNING {x.code}: {x.message}" for x in first.warnings]
            lines += [f"  g = {first.g}"] * bool(first.g)
        lines += [f"  {name} = {value}" for name, value in first.terms.items()]
    for each in found:
        curve = each.curve
        lines.append(f"  curve {curve.number}, {curve.title} in {QUANTITIES[curve.quantity][1]}:")
        if each.chi_square is not None:
            unit = "J/(mol K)" if curve.quantity == "C" else "cm^3/mol"
            lines.append(f"    background {each.background} {unit}; chi^2 = {each.chi_square:.4g}")
        if each.noise is not None:
            lines[-1] += (
                f"; scatter {each.noise:.2%} and smooth misfit {each.misfit:.2%} of its height"
            )
        if lost := [x for x, y in zip(curve.x, each.fitted, strict=True) if y is None]:
            lines.append(f"    out of reach: {_span(curve, lost)}")
    return lines


def refined_value(found: Refinement, name: str) -> str:
    """Write a refined value with its unit, or its best value if the data leave it open."""
    value, unit = found.values[name], f" {found.units.get(name, '')}".rstrip()
    if value.mean is not None:
        return f"{value}{unit}"
    return "not fixed" if value.best is None else f"{value.best:.4g}{unit} at best, but not fixed"


def refinement_lines(found: Refinement) -> list[str]:
    """What is wrong comes first."""
    lines = [f"WARNING {x.code}: {x.message}" for x in found.warnings]
    lines.append(f"Refined, with a reduced chi^2 of {found.reduced_chi_square:.3g}:")
    lines += [f"  {name} = {refined_value(found, name)}" for name in found.values]
    lines += [f"  {name} = {value}" for name, value in found.combinations.items()]
    pairs = itertools.combinations(enumerate(found.values), 2)
    if listed := [f"{a} and {b} {found.correlations[i][j]:+.2f}" for (i, a), (j, b) in pairs]:
        lines.append(f"  correlations: {', '.join(listed)}")
    for other in found.minima[1:]:
        values = other.couplings | ({"g": other.g} if "g" in found.values else {})
        text = ", ".join(f"{name} = {x:.4g}" for name, x in values.items())
        more = other.chi_square - found.minima[0].chi_square
        lines.append(f"  another minimum: {text}, with chi^2 {more:+.2g}")
    return lines + [f"  {x}" for x in found.notes]
