"""Chi^2 of the measured curves, with the linear unknowns at their best.

Each residual is divided by its error, and a row is added for each prior. The linear unknowns have
constant columns, so one projection takes them out for every point.

The weights ignore the correlations of the smooth misfit. With them, a curve that lies beside the
data could win, and a wrong minimum could be excused. The correlation matrix K enters the errors
instead, by the sandwich formula (X'X)^-1 X'KX (X'X)^-1 for the weighted slopes X.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .forward.interface import Forward
from .noise import Noise, covariance_of
from .sample import Sample

# The width of the background's prior in cm^3/mol: the size of a molecule's core diamagnetism.
BACKGROUND = 3e-4
STEP = 1e-6  # of a difference quotient, over the unknown's scale
CHUNK_STARTS = 64  # whose tensors then stay in the cache


class Misfit:
    def __init__(self, forward: Forward, sample: Sample, noises: Sequence[Noise]) -> None:
        data = [x.data for x in noises]
        self.forward = forward
        self.sample = sample
        self.data = data
        self.y = torch.cat([x.y for x in data])
        columns = sample.columns(data)
        self.terms = list(columns)
        self.columns = torch.stack([self.y, *columns.values()], 1)[:, 1:]
        self.priors = self.y.new_tensor([(x == "background") / BACKGROUND**2 for x, _ in columns])
        self.covariances = [x.covariance for x in noises]
        self.errors = torch.cat([x.diagonal() for x in self.covariances]).sqrt()
        self.design = torch.cat([self.whitened(self.columns.T).T, self.priors.sqrt().diag()])
        self.solution = covariance_of(self.design.T @ self.design) @ self.design.T

    @property
    def seconds(self) -> float:
        """Return the rough seconds of one point with its slopes."""
        return self.forward.seconds + 1e-4 + 2e-6 * len(self.y)

    def whitened(self, values: Tensor) -> Tensor:
        return values / self.errors

    def _padded(self, differences: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.whitened(differences), [0, len(self.terms)])

    def projected(self, differences: Tensor) -> Tensor:
        """Whiten `differences` [..., points], and take out what the linear unknowns explain."""
        padded = self._padded(differences)
        return padded - padded @ self.solution.T @ self.design.T

    def linear(self, curves: Tensor) -> Tensor:
        """Return the best linear unknowns beside these `curves`."""
        return self.solution @ self._padded(self.y - curves)

    def curves(self, points: Tensor) -> Tensor:
        """Return the curves [S, points] at `points` [S, P]."""
        return self._copies(points[:, None])[:, 0]

    def _copies(self, points: Tensor) -> Tensor:
        chunks = points.split(CHUNK_STARTS)
        return torch.cat([self.sample.curves(self.forward, x, self.data) for x in chunks])

    def chi_square(self, points: Tensor) -> Tensor:
        residuals = self.projected(self.y - self.curves(points))
        return (residuals.square().sum(1) + self.penalty(points)).nan_to_num(torch.inf)

    def penalty(self, points: Tensor) -> Tensor:
        """Return the part of chi^2 that comes from what the user knows."""
        rows, targets = self.sample.priors(points.shape[1])
        return (targets - points @ rows.T).square().sum(1)

    def _inverse_curvature(self, design: Tensor) -> Tensor:
        rows, _ = self.sample.priors(len(design))
        return covariance_of(design @ design.T + rows.T @ rows)

    def scales(self, points: Tensor) -> Tensor:
        """Return the size [S, P] of each unknown: the largest coupling in its unit, or g / 2."""
        parameters = self.sample.parameters
        count = self.sample.count
        kelvin = torch.tensor(parameters.kelvin).maximum(torch.tensor(parameters.outer_kelvin))
        least = max(
            parameters.held_kelvin, min(float(x.temperatures.min()) for x in self.data) / 10
        )
        largest = torch.nn.functional.pad(points[:, :count].abs() * kelvin, [0, 1], value=least)
        of_g = (points[:, :count].abs() / 2).clamp(min=1)  # A rare earth's may be far above 2.
        named = (largest.amax(1, keepdim=True) / kelvin).where(kelvin > 0, of_g)
        return torch.nn.functional.pad(named, [0, points.shape[1] - count], value=1.0)

    def with_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curves [S, points], and their slopes [S, P, points] by each unknown."""
        steps = STEP * self.scales(points)
        moves = torch.cat([0 * steps[:, None], steps.diag_embed()], 1)
        curves = self._copies(points[:, None] + moves)
        return curves[:, 0], (curves[:, 1:] - curves[:, :1]) / steps[..., None]

    def _correlated(self, rows: Tensor) -> Tensor:
        """Multiply weighted `rows` [..., points and priors] by K."""
        rows, priors = rows.tensor_split([len(self.y)], -1)
        parts = self.whitened(rows).split([len(x) for x in self.covariances], -1)
        products = torch.cat([x @ y for x, y in zip(parts, self.covariances, strict=True)], -1)
        return torch.cat([self.whitened(products), priors], -1)

    def gains(self, slopes: Tensor) -> Tensor:
        """Return how far each unknown moves with each weighted residual: [unknowns, rows]."""
        design = torch.cat([self._padded(slopes), self.design.T])
        return self._inverse_curvature(design) @ design

    def covariance(self, slopes: Tensor) -> Tensor:
        """Return that of the nonlinear unknowns with these `slopes` [P, points], and the linear."""
        design = torch.cat([self._padded(slopes), self.design.T])
        bread = self._inverse_curvature(design)
        # It is written as a change of the plain covariance, so that an open direction stays open.
        gains = bread @ design
        return bread + gains @ (self._correlated(gains) - gains).T

    def rises(self, points: Tensor, best: Tensor) -> Tensor:
        """Return how far chi^2 at `points` lies above that at the `best`, in units of its noise.

        If their weighted curves differ by d, correlations make that noise d'Kd / d'd times larger.
        """
        residuals = self.projected(self.y - self.curves(torch.cat([best[None], points])))
        chi_square = residuals.square().sum(1)
        apart = residuals[1:] - residuals[0]
        unit = ((apart * self._correlated(apart)).sum(1) / apart.square().sum(1)).nan_to_num(1.0)
        of_priors = self.penalty(points) - self.penalty(best[None])
        return ((chi_square[1:] - chi_square[0]) / unit + of_priors).nan_to_num(torch.inf)
