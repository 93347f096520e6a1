"""Measured curves beside the estimates, with g and the backgrounds fitted."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from ..magnets.lattice import Lattice
from ..magnets.problem import Node
from ..readers.curve import Curve
from ..reports.fit_results import Comparison
from .regression import Regression, Solution, Term, Terms, covariance
from .surface import FIELD_MARGIN, Array, Grid, Surface

FEWEST_POINTS = 3
USUAL_G = 1.25  # the factor within which a fitted g lies of the magnet file's
WIDEST_G = 10.0  # the same, of the search
# cm^3/mol for each ion. Core diamagnetism, Van Vleck terms and a sample holder stay well below it.
LARGEST_BACKGROUND = 3e-3
BAD_FIT = 1e-4  # the chance of so large a chi^2


@dataclass(frozen=True)
class Fit:
    regression: Regression
    solution: Solution
    warnings: list[Alert]

    @property
    def freedom(self) -> int:
        return len(self.regression.y) - len(self.solution.linear) - self.regression.fits_g


def surfaces_for(
    curves: Sequence[Curve],
    grids: Sequence[Grid],
    lattice: Lattice,
    found: Mapping[Node, Mapping[str, Estimate]],
) -> list[Surface]:
    if lattice.laboratory is None:
        return []
    mole = lattice.laboratory.formula_ions / lattice.laboratory.ions
    return [Surface(x, grid, found, mole) for x, grid in zip(curves, grids, strict=True)]


def best_solution(regression: Regression) -> tuple[Solution, bool]:
    """With the best g, and whether the search found a minimum within the fields that were run."""
    from scipy.optimize import minimize_scalar

    if not regression.fits_g:
        return regression.solve(1.0), True
    in_field = any(any(x.grid.fields) for x in regression.surfaces)
    reach = math.log(FIELD_MARGIN if in_field else WIDEST_G)
    found = minimize_scalar(
        lambda x: regression.solve(math.exp(x)).chi_square,
        bounds=(-reach, reach),
        options={"xatol": 1e-8},
    )
    return regression.solve(math.exp(found.x)), bool(found.success and abs(found.x) < 0.999 * reach)


def fit_curves(
    surfaces: Sequence[Surface],
    lattice: Lattice,
    terms: Terms,
    minimize: Callable[[Regression], tuple[Solution, bool]] = best_solution,
) -> Fit | None:
    """None if too few points are within reach. A background that is not physical is held at 0."""
    usable = [x for x in surfaces if len(x.x)]
    if sum(len(x.x) for x in usable) < FEWEST_POINTS:
        return None
    regression = Regression(usable, lattice, terms)
    solution, converged = minimize(regression)
    warnings = []
    if wild := _wild_backgrounds(regression, solution):
        held = replace(terms, no_background=terms.no_background | wild.keys())
        regression = Regression(usable, lattice, held)
        solution, converged = minimize(regression)
        listed = ", ".join(f"{x:.3g} cm^3/mol for {name}" for (_, name), x in wild.items())
        message = (
            f"The best fit needs a background of {listed}, which no sample has. It is held at 0."
        )
        warnings.append(Alert("unphysical_background", message))
    return Fit(regression, solution, warnings + _doubts_about_g(regression, solution, converged))


def errors_of(regression: Regression, solution: Solution, slopes: Sequence[Array] = ()) -> Array:
    """The covariance of the unknowns with these `slopes`, of g's ratio, and of the linear ones."""
    of_g = [regression.slope_of_g(solution)] if regression.fits_g else []
    return covariance(regression.with_slopes(solution, [*slopes, *of_g]))


def _linear(regression: Regression, solution: Solution, errors: Array) -> dict[Term, Estimate]:
    own = zip(solution.linear.items(), errors[regression.fits_g :].tolist(), strict=False)
    return {term: Estimate(value, error) for (term, value), error in own}


def _wild_backgrounds(regression: Regression, solution: Solution) -> dict[Term, float]:
    assert regression.lattice.laboratory is not None
    limit = LARGEST_BACKGROUND * max(regression.lattice.laboratory.formula_ions, 1)
    linear = _linear(regression, solution, errors_of(regression, solution).diagonal() ** 0.5)
    return {
        term: x.mean
        for term, x in linear.items()
        if term[0] == "background" and x.mean and abs(x.mean) - 2 * (x.error or 0) > limit
    }


def _doubts_about_g(regression: Regression, solution: Solution, converged: bool) -> list[Alert]:
    assert regression.lattice.laboratory is not None
    given = regression.lattice.laboratory.g
    check = "Check the couplings, the spins, the masses and what a mole counts"
    if not converged:
        message = (
            f"The fit did not converge: g ran from {given:g} to the end of its range, "
            f"{given * solution.ratio:.3g}. {check}. If such a g is right, put it in the magnet "
            "file."
        )
        return [Alert("not_converged", message)]
    if not 1 / USUAL_G < solution.ratio < USUAL_G:
        message = (
            f"g comes out at {given * solution.ratio:.3g}, far from the file's {given:g}. {check}."
        )
        return [Alert("unphysical_g", message)]
    return []


def misfit(chi_square: float, freedom: int) -> list[Alert]:
    from scipy.special import chdtrc

    if freedom < 1:
        return [
            Alert("too_few_points", "There are no more points than unknowns, so any model fits.")
        ]
    if chdtrc(freedom, chi_square) > BAD_FIT:
        return []
    message = (
        f"The model does not fit: chi^2 is {chi_square:.4g} for {freedom} degrees of freedom. "
        f"The errors of what was fitted are widened {math.sqrt(chi_square / freedom):.3g} times."
    )
    return [Alert("bad_fit", message)]


def comparisons(
    surfaces: Sequence[Surface], fit: Fit | None, slopes: Sequence[Array] = ()
) -> list[Comparison]:
    """One for each surface. `slopes` are those of further unknowns that were fitted."""
    found = {
        x: Comparison(x.curve, [None] * len(x.reached), [None] * len(x.reached)) for x in surfaces
    }
    if fit is None:
        return list(found.values())
    regression, solution, freedom = fit.regression, fit.solution, fit.freedom - len(slopes)
    bad = misfit(solution.chi_square, freedom)
    widening = math.sqrt(solution.chi_square / freedom) if bad and freedom > 0 else 1.0
    errors = widening * errors_of(regression, solution, slopes).diagonal()[len(slopes) :] ** 0.5
    linear, points = _linear(regression, solution, errors), len(regression.y)
    if (share := linear.get(("free spins", ""))) and not -3 * (share.error or 0) < (
        share.mean or 0
    ) < 0.5:
        bad.append(Alert("unphysical_share", f"The share of free spins comes out at {share}."))
    converged = all(x.code != "not_converged" for x in fit.warnings)
    assert regression.lattice.laboratory is not None
    g = Estimate(solution.ratio, float(errors[0])).scaled(regression.lattice.laboratory.g)
    apart = (regression.y - solution.fitted) / np.hypot(
        regression.noise, np.linalg.norm(regression.ours, axis=1)
    )
    ours = float((solution.residuals[points:] ** 2).sum()) / points
    for surface, rows in zip(regression.surfaces, regression.rows, strict=True):
        fitted, residuals = np.full((2, len(surface.reached)), None)
        fitted[surface.reached] = solution.fitted[rows].tolist()
        residuals[surface.reached] = apart[rows].tolist()
        level = "constant" if surface.curve.quantity == "C" else "background"
        found[surface] = Comparison(
            surface.curve,
            fitted.tolist(),
            residuals.tolist(),
            (g if converged else Estimate()) if regression.fits_g else None,
            linear.get((level, surface.curve.name), Estimate(0.0, 0.0)),
            float((solution.residuals[rows] ** 2).sum()) + ours * len(surface.x),
            int(rows.stop * freedom // points - rows.start * freedom // points),
            converged,
            bad + fit.warnings,
            {name: x for (name, file), x in linear.items() if not file},
        )
    return list(found.values())
