"""From the coefficients of a series to values with errors, by Pade approximants.

[m/n] is the ratio of polynomials of degrees m and n that has the series' first m + n + 1
coefficients. Those near the diagonal, of the three highest orders, each give a value. One with a
pole on the way from beta = 0 is dropped. The result is a robust mean of the others, and the error
is a multiple of their spread.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

ORDERS = 3  # the highest orders, whose approximants are compared
OFF_DIAGONAL = 3  # the most that |m - n| may be
POLE_MARGIN = 1.1  # a pole this far beyond beta still spoils an approximant
FEWEST_SHARE = 0.4  # of the approximants, which must be free of poles
# The error over the root mean square spread, and the largest relative error that is printed. Both
# were set on crystals with no sign, and tested on others (docs/results.md).
SPREADS = 1.2
LOOSEST = 0.05
# Far below the mean-field temperature all approximants may agree and be wrong, as on the square
# lattice's stripes of spins 1. The relative error is at least this at half of it, with this power.
LEAST_ERROR = 0.006
POWER = 8
NAMES = ("energy", "specific_heat", "entropy", "susceptibility")
# This is the further relative distance of its pole over which an approximant gains full weight.
FADING = 0.2
OUTLIER = 3  # typical deviations, at which an approximant has half its weight
HOTTER = (0.92, 0.85)  # the shares of beta at which the spread is taken too


def _approximants(series: Tensor) -> tuple[Tensor, Tensor]:
    """Return the numerators and the denominators [..., approximants, terms] of `series`."""
    count = series.shape[-1]
    numerators = []
    denominators = []
    lags = torch.arange(count)[:, None] - torch.arange(count)
    product = series[..., lags.clamp(min=0)] * (lags >= 0)  # multiplies a polynomial by the series
    for order in range(max(count - ORDERS, 0), count):
        for n in (x for x in range(order + 1) if abs(order - 2 * x) <= OFF_DIAGONAL):
            rows = product[..., order - n + 1 : order + 1, : n + 1]
            below = -(torch.linalg.pinv(rows[..., 1:], rtol=1e-13) @ rows[..., :1])[..., 0]
            below = torch.nn.functional.pad(
                torch.nn.functional.pad(below, [1, 0], value=1.0), [0, count - n - 1]
            )
            numerators.append(
                (product @ below[..., None])[..., 0] * (torch.arange(count) <= order - n)
            )
            denominators.append(below)
    return torch.stack(numerators, -2), torch.stack(denominators, -2)


def resummed(series: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum of `series` [..., terms] at `x` [..., T], and its error.

    The coefficients should be of order one. The error is infinite where too few approximants hold.
    """
    (above, below) = _approximants(series)
    powers = torch.arange(series.shape[-1])

    def at(polynomials: Tensor, x: Tensor) -> Tensor:
        return polynomials @ x[..., None, :] ** powers[:, None]

    # The first zero of each denominator, on a grid that is the same for every x.
    grid = torch.logspace(-1, 1.5, 160, dtype=series.dtype)
    first_pole = grid.where(at(below, grid) <= 0, math.inf).amin(-1, keepdim=True)

    def spread(x: Tensor) -> tuple[Tensor, Tensor]:
        # An approximant fades out as its pole comes near, so that a curve has no step.
        trust = ((first_pole / x[..., None, :] - POLE_MARGIN) / FADING).clamp(0, 1)
        values = (at(above, x) / at(below, x)).where(trust > 0, 0.0)
        mean = values.where(trust > 0, math.nan).nanmedian(-2, keepdim=True).values
        for _ in range(3):  # Cauchy's weights, by which a few outliers count little
            squares = (values - mean) ** 2 + 1e-40
            scale = ((trust * squares.log()).sum(-2, True) / trust.sum(-2, True)).exp()
            weights = trust / (1 + squares / (OUTLIER**2 * scale))
            mean = (weights * values).sum(-2, True) / weights.sum(-2, True)
        variance = (weights * (values - mean) ** 2).sum(-2) / weights.sum(-2)
        return mean[..., 0, :], variance.sqrt().where(trust.mean(-2) >= FEWEST_SHARE, math.inf)

    # Approximants may cross by chance, so the spread is also taken at higher temperatures.
    mean, error = spread(x)
    for share in HOTTER:
        error = error.maximum(spread(share * x)[1] / share**4)
    return mean, SPREADS * error + 1e-13 * mean.abs()


def thermal_values(
    found: Iterable[Tensor | list[float]],
    betas: Tensor,
    name: str,
    unit: Tensor | float,
    mean_field: float,
) -> tuple[Tensor, Tensor]:
    """Return an observable per site at the `betas`, with its error.

    `found` has the coefficients [..., terms] of ln Z and of chi T.
    `unit` is the magnet's own temperature, and `mean_field` that of its order in that theory.
    """
    log_z, chi = (torch.as_tensor(x, dtype=torch.float64) for x in found)
    n = torch.arange(log_z.shape[-1], dtype=torch.float64)
    x = betas * unit
    log_z = log_z / unit**n
    chi = chi / unit ** n[: chi.shape[-1]]
    forms: dict[str, tuple[Tensor, Tensor, Tensor | float]] = {
        "susceptibility": (chi, betas, 0.0),
        "energy": (-(n * log_z)[..., 2:], x * unit, 0.0),
        "specific_heat": ((n * (n - 1) * log_z)[..., 2:], x**2, 0.0),
        "entropy": (((1 - n) * log_z)[..., 2:], x**2, log_z[..., :1]),
    }
    series, factor, constant = forms[name]
    mean, error = resummed(series, x)
    error = error.maximum(LEAST_ERROR * (betas * mean_field / 2) ** POWER * mean.abs())
    return constant + factor * mean, factor * error
