"""The covariance of the measured curves, estimated from the residuals.

Real files give no errors, or errors that are far off, and no real sample fits its model exactly.
So the covariance K of each curve is a sum of known shapes V_j with unknown weights t_j:

    a^2 + (b y)^2 + (f error)^2 on the diagonal,    plus c^2 times a smooth misfit.

The misfit is a Matern-5/2 process in ln T. The weights are found by restricted maximum likelihood,
which allows for what the fit's unknowns can absorb. With the slopes X, the residuals r and
Q = K^-1 - K^-1 X (X' K^-1 X)^-1 X' K^-1, its maximum has r' Q V_j Q r = tr Q V_j for each j.

The couplings absorb most of a smooth misfit, so the data fix c only loosely, and its most likely
value is often far too small. No curve therefore gets less than the posterior mean of a c^2 that
all curves share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .data import Data, abscissa, correlations
from .sample import FitOptions

MISFIT_LENGTH = 0.7  # in ln T. A missing term changes a curve over about a factor of two in T
USUAL = 0.01  # the share of a curve that every weight starts from, and that a search assumes
PRECISION = 1e-5  # the share of a curve below which no model or file is trusted
# Until the scatter is measured, its weights have a prior that is worth this share of a degree of
# freedom. It keeps a curve of very few points from claiming no noise at all.
PRIOR_FREEDOM = 0.3
# The prior of the shared c: no misfit with this chance, and otherwise a log-normal law around USUAL
# that is a factor of e wide. The published curves that we fitted miss their models by 0.3 to 3%.
NO_MISFIT = 0.3
ITERATIONS = 60
CONVERGED = 0.01  # the relative change of each weight that ends the iteration
LOG_MISFITS = (-3.0, 2.5, 12)  # the grid of ln c, on which its normal prior is summed
CLEARLY_MORE = 9  # the ratio of two curves' c^2 from which they do not share one misfit


@dataclass(frozen=True)
class Noise:
    """The covariance of one curve."""

    data: Data
    given: Tensor  # [n], the variance that is not estimated
    shapes: Tensor  # [J, n], of the diagonal terms that are
    weights: Tensor  # [J + 1], theirs and then the misfit's
    ours: Tensor  # [n], the forward model's own errors, as a standard deviation
    of_model: Tensor  # [n, n], their covariance
    correlation: Tensor  # [n, n], of the misfit

    @classmethod
    def usual(cls, data: Data, options: FitOptions) -> "Noise":
        """Return the noise before any residual is known."""
        options = options.of(data.curve)
        given = (PRECISION * data.size) ** 2
        flat = torch.full_like(data.y, data.height)
        shapes = torch.stack([USUAL * flat / 10, USUAL * data.y]) ** 2 / data.counts
        if options.errors == "auto" and data.errors is not None:
            shapes = torch.cat([shapes / 100, data.errors[None] ** 2])
        elif options.errors == "file":
            assert data.errors is not None
            given = given + data.errors**2
            shapes = shapes[:0]
        elif options.errors != "auto":
            size = data.y if options.errors == "relative" else torch.ones_like(data.y)
            given = given + (options.error_size * size) ** 2 / data.counts
            shapes = shapes[:0]
        smooth = correlations(torch.tensor(abscissa(data.curve, data.x.numpy())) / MISFIT_LENGTH)
        return cls(
            data, given, shapes, given.new_ones(len(shapes) + 1), 0 * given, 0 * smooth, smooth
        )

    def with_ours(self, errors: Tensor, length: float) -> "Noise":
        along = torch.tensor(abscissa(self.data.curve, self.data.x.numpy()))
        return replace(
            self, ours=errors, of_model=correlations(along / length) * errors.outer(errors)
        )

    def with_misfit(self, weight: float) -> "Noise":
        return replace(
            self, weights=torch.nn.functional.pad(self.weights[:-1], [0, 1], value=weight)
        )

    @property
    def scatter(self) -> Tensor:
        """Return the variance [n] of each point by itself."""
        return self.given + self.weights[:-1] @ self.shapes

    @property
    def misfit_shape(self) -> Tensor:
        return USUAL**2 * self.correlation * self.data.size.outer(self.data.size)

    @property
    def covariance(self) -> Tensor:
        return self.scatter.diag() + self.weights[-1] * self.misfit_shape + self.of_model


class Restricted:
    """The restricted likelihood of some `noises`.

    `design` [points, unknowns] has the model's slopes, and `priors` the precision of each unknown.
    """

    def __init__(self, noises: Sequence[Noise], residuals: Tensor, design: Tensor, priors: Tensor):
        self.noises = noises
        sizes = [len(x.given) for x in noises]
        factors = [torch.linalg.cholesky(x.covariance) for x in noises]
        self.inverses = list(map(torch.cholesky_inverse, factors))
        self.weighted = [x @ y for x, y in zip(self.inverses, design.split(sizes), strict=True)]
        weighted = torch.cat(self.weighted)
        curvature = design.T @ weighted + priors.diag()
        self.posterior = covariance_of(curvature)
        left = residuals - design @ self.posterior @ (weighted.T @ residuals)
        self.pulls = [x @ y for x, y in zip(self.inverses, left.split(sizes), strict=True)]  # Q r
        volume = sum(2 * x.diagonal().log().sum() for x in factors) - self.posterior.slogdet()[1]
        self.log_likelihood = -(volume + residuals @ torch.cat(self.pulls)) / 2

    def improved(self, number: int) -> Noise:
        """Take one step of the fixed-point iteration t <- t r'QVQr / tr QV, for one curve."""
        noise = self.noises[number]
        part = self.weighted[number]
        pull = self.pulls[number]
        q = self.inverses[number] - part @ self.posterior @ part.T
        smooth = noise.misfit_shape
        squares = torch.cat([noise.shapes @ pull**2, (pull @ smooth @ pull)[None]])
        traces = torch.cat([noise.shapes @ q.diagonal(), (q * smooth).sum()[None]])
        freedom = noise.weights * traces.clamp(min=0)  # the degrees of freedom that each term takes
        prior = PRIOR_FREEDOM * (-freedom[:-1].sum()).exp() * bool(len(noise.shapes)) + 1e-9
        weights = (noise.weights**2 * squares + prior) / (freedom + prior)
        return replace(noise, weights=weights.clamp(max=1e6))


def estimated(noises: Sequence[Noise], *fit: Tensor) -> list[Noise]:
    """Estimate the noise. The `fit` is the residuals, the design and the priors of `Restricted`."""
    found = [replace(x, weights=torch.ones_like(x.weights)) for x in noises]
    for _ in range(ITERATIONS):
        likelihood = Restricted(found, *fit)
        before = torch.cat([x.weights for x in found])
        found = list(map(likelihood.improved, range(len(found))))
        if (
            (torch.cat([x.weights for x in found]) - before).abs() <= CONVERGED * before + 1e-7
        ).all():
            break

    # A curve that clearly misses by more than the others keeps its own c.
    log_c = torch.linspace(*LOG_MISFITS, dtype=torch.float64)
    weights = torch.nn.functional.pad((2 * log_c).exp(), [1, 0])
    slab = (1 - NO_MISFIT) * (-(log_c**2) / 2).softmax(0)
    prior = torch.nn.functional.pad(slab, [1, 0], value=NO_MISFIT)
    least = min(float(x.weights[-1]) for x in found)
    excesses = [
        float(x.weights[-1]) * bool(x.weights[-1] > CLEARLY_MORE * max(least, 1)) for x in found
    ]
    likelihoods = [
        Restricted(
            [x.with_misfit(max(c, y)) for x, y in zip(found, excesses, strict=True)], *fit
        ).log_likelihood
        for c in weights.tolist()
    ]
    shared = float((torch.stack(likelihoods) + prior.log()).softmax(0) @ weights)
    return [x.with_misfit(max(shared, float(x.weights[-1]))) for x in found]


def covariance_of(curvature: Tensor) -> Tensor:
    """Invert X' K^-1 X. An unknown that nothing fixes gets a huge variance."""
    size = curvature.diagonal().sqrt().clamp(min=1e-100)
    scale = size.outer(size)
    identity = torch.eye(len(size), dtype=size.dtype)
    return torch.linalg.inv(curvature / scale + 1e-12 * identity) / scale
