"""Measured curves and their fit, as text."""

import itertools
import textwrap
from collections.abc import Sequence

from ..errors import counted
from ..readers.curve import QUANTITIES, Curve
from .fit_results import SUPPORT, Comparison, Refinement


def curves_read(curves: Sequence[Curve]) -> list[str]:
    """Say which columns, masses and mole were taken, and which curves."""
    lines = []
    before = None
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


def _curve_lines(found: Comparison, verbose: bool) -> list[str]:
    curve = found.curve
    details = []
    if verbose and found.chi_square is not None:
        unit = "J/(mol K)" if curve.quantity == "C" else "cm^3/mol"
        details.append(f"background {found.background} {unit}; chi^2 = {found.chi_square:.4g}")
        if found.noise is not None:
            details[-1] += (
                f"; scatter {found.noise:.2%} and smooth misfit {found.misfit:.2%} of its height"
            )
    if lost := [x for x, y in zip(curve.x, found.fitted, strict=True) if y is None]:
        cause = "left out, not yet converged" if found.is_unfinished else "out of reach"
        details.append(f"{cause}: {_span(curve, lost)}")
    title = f"  curve {curve.number}, {curve.title} in {QUANTITIES[curve.quantity][1]}:"
    return [title, *(f"    {x}" for x in details)] if details else []


def fit_lines(found: Sequence[Comparison], is_refined: bool, verbose: bool) -> list[str]:
    """Say how well the curves are met. A refinement gives its own verdict, and g."""
    fitted = [x for x in found if x.chi_square is not None]
    lines = ["Too few points are within reach for a fit."]
    if fitted:
        first = fitted[0]
        freedom = counted(sum(x.freedom for x in fitted), "degree of freedom", "degrees of freedom")
        size = f"chi^2 = {sum(x.chi_square or 0 for x in fitted):.4g} for {freedom}"
        codes = {x.code for x in first.warnings} - {"missing_term", "large_background"}
        state = {True: " (converged)", False: " (not converged)", None: ""}[first.converged]
        verdict = "The curves" if is_refined else f"{'BAD FIT' if codes else 'Fit'}{state}"
        lines = [f"{verdict}: {size}"]
        if first.g and not is_refined:
            lines.append(f"  g = {first.g}")
        lines += [f"  {name} = {value}" for name, value in first.terms.items()]
        backgrounds = {x.curve.name: x.background for x in fitted if x.curve.quantity != "C"}
        if not verbose:
            lines += [
                f"  background of {k} = {x} cm^3/mol"
                for k, x in backgrounds.items()
                if x and x.error
            ]
    return lines + [line for each in found for line in _curve_lines(each, verbose)]


def refined_value(found: Refinement, name: str) -> str:
    """Write a refined value with its unit, or its best value if the data leave it open."""
    value = found.values[name]
    unit = f" {found.units.get(name, '')}".rstrip()
    if value.mean is not None:
        return f"{value}{unit}"
    return "not fixed" if value.best is None else f"{value.best:.4g}{unit} at best, but not fixed"


def refinement_lines(found: Refinement, verbose: bool) -> list[str]:
    is_bad = any(x.code == "bad_fit" for x in found.warnings)
    lines = ["Refined values, of a BAD FIT:" if is_bad else "Refined values:"]
    lines += [f"  {name} = {refined_value(found, name)}" for name in found.values]
    lines += [f"  {name} = {value}" for name, value in found.combinations.items()]
    pairs = itertools.combinations(enumerate(found.values), 2)
    listed = [f"{a} and {b} {found.correlations[i][j]:+.2f}" for (i, a), (j, b) in pairs]
    if verbose and listed:
        lines.append(f"  correlations: {', '.join(listed)}")
    for other in found.minima[1:]:
        values = other.couplings | ({"g": other.g} if "g" in found.values else {})
        text = ", ".join(f"{name} = {x:.4g}" for name, x in values.items())
        kind = "another minimum" if other.is_plausible else "a minimum with an implausible g"
        lines.append(
            f"  {kind}: {text}, with chi^2 {other.chi_square - found.minima[0].chi_square:+.2g}"
        )
    notes = [x for x in found.notes if verbose or SUPPORT not in x]
    return lines + [
        textwrap.fill(x, 100, initial_indent="  ", subsequent_indent="    ") for x in notes
    ]
