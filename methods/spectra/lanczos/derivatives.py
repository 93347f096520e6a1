"""The magnetization and the susceptibility as derivatives of Z, from three Lanczos runs.

Where the moment M does not commute with H, the same R random vectors r run with H - x M at
x = -d, 0 and d. With any constant m near <M>, let

    Y(x) = Tr exp(-beta (H - x (M - m))).                                                      (1)

Then Y'/beta = Z <M - m>, and Y''/beta^2 = Z (M - m; M - m), which is Kubo's product: chi is beta
times that product at m = <M>. Both derivatives are central differences in x.

Each vector gives its own unbiased estimate of (1). Write f(E) = exp(-beta E), and let level k of
a run have the weight w_kr in vector r. Then

    Y_r = sum_k w_kr f(E_k) + sum_{k converged} (n_k - w_kr) (f - g)(E_k).                     (2)

The second sum is a control variate, since the mean of w_kr is the degeneracy n_k. Here g is the
tangent of f at the first level that has not converged. With g = 0 this would be the deflation
that serves the energy. But the field mixes the levels on either side of the cut, so a jump there
would add noise of the order (T / gap)^2 to Y''. With the tangent, what is left to the random
vectors is smooth, and the control variate fades by itself as the temperature rises.

The noise of (Y, Y', Y'') is the covariance of their means over the vectors,

    C = sum_r (y_r - y)(y_r - y)' / (R (R - 1)).                                               (3)
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .spectrum import Ritz

ROUNDING = 2e-14  # of a Lanczos sum in float64, for each unit of 1 + beta |H|


class Sampled(NamedTuple):
    """One of the three runs."""

    ritz: Ritz
    earlier: Ritz  # the same run with fewer steps
    degeneracy: Tensor  # [K], n_k, and zero above the `cut`


class Stencil(NamedTuple):
    """What the three runs share."""

    betas: Tensor  # [T]
    step: float  # d
    shift: float  # d |M|, the most that the step moves a level
    lowest: float  # the level that all energies are counted from
    cut: float  # the levels below this have converged
    tangent: float  # the energy at which g touches f
    scale: float  # a bound on |H|


class Derivatives(NamedTuple):
    """The last axis has Z, Z <M> and Z (M; M)."""

    sums: Tensor  # [T, 3]
    pulls: Tensor  # [T, rows, 3], independent errors of one standard deviation each
    drift: Tensor  # [T, 3], the change over the last steps


def _traces(ritz: Ritz, degeneracy: Tensor | None, offset: Tensor, at: Stencil) -> Tensor:
    """Return Y_r of equation (2) as [T, R]. `offset` [T] is x m, which moves every level."""
    betas = at.betas[:, None]
    weights = ritz.amplitudes.square() * ritz.amplitudes.shape[1]
    # A spurious Ritz value of no weight may lie far below the lowest level.
    above = (ritz.levels + offset[:, None] - at.lowest).clamp(min=-3 * at.shift)
    f = (-betas * above).exp()
    if degeneracy is None or at.cut == -math.inf:
        return f @ weights
    touch = at.tangent - at.lowest
    g = ((-betas * touch).exp() * (1 + betas * (touch - above))).where(ritz.levels < at.cut, f)
    return g @ weights + (f - g) @ degeneracy[:, None]


def _differences(runs: Sequence[tuple[Ritz, Tensor | None]], centre: Tensor, at: Stencil) -> Tensor:
    """Return Y, Y'/beta and Y''/beta^2 of each vector, as [T, R, 3]."""
    low, middle, high = (
        _traces(*run, side * at.step * centre, at)
        for side, run in zip((-1, 0, 1), runs, strict=True)
    )
    unit = at.betas[:, None] * at.step
    return torch.stack([middle, (high - low) / (2 * unit), (high - 2 * middle + low) / unit**2], 2)


def _hot_control(runs: Sequence[Sampled], mean_moment: float, at: Stencil) -> Tensor:
    """Return a control variate [T, R] for Y'/beta, without which noise would drown a hot M.

    When it is hot, that noise is the mean Boltzmann factor times <r|M|r> - Tr M. The coefficient
    is that factor, times the share (Tr f)^2 / (D Tr f^2) of the D states that count.
    """
    low, _, high = (x.ritz.levels @ x.ritz.amplitudes.square() for x in runs)
    ritz = runs[1].ritz
    states = float(runs[1].ritz.weights.sum())
    stray = len(low) * (low - high) / (2 * at.step) - mean_moment * states
    f = (-at.betas[:, None] * (ritz.levels - at.lowest).clamp(min=0)).exp()
    factor = f @ ritz.weights / states
    square = f**2 @ ritz.weights / states
    return (factor**3 / square)[:, None] * stray


def _systematic(sums: Tensor, at: Stencil) -> Tensor:
    """Return what the step and the rounding may do to Y' and Y'', as two pulls [T, 2, 3].

    A central difference is off by d^2 Y'''/6 and by d^2 Y''''/12, and |M - m| d <= 2 `shift`.
    """
    z, first, second = sums.unbind(1)
    unit = at.betas * at.step
    shift = at.betas * at.shift
    spread = (second - first**2 / z).abs()
    rounding = ROUNDING * (1 + at.betas * at.scale) * z
    of_first = (rounding / unit).hypot(unit * shift * spread / 3)
    of_second = (rounding / unit**2).hypot(shift**2 * spread / 3)
    return torch.stack([0 * z, of_first, of_second], 1).diag_embed()[:, 1:]


def derivatives(runs: Sequence[Sampled], mean_moment: float | None, at: Stencil) -> Derivatives:
    """Take the derivatives from the runs at x = -d, 0 and d.

    `mean_moment` is Tr M / D. It is None in no field, where time reversal makes <M> vanish.
    """
    centre = 0 * at.betas
    deflated = [(x.ritz, x.degeneracy) for x in runs]
    if mean_moment is not None:  # m near <M> leaves the differences only the spread of M to see
        low, _, high = (_traces(*run, centre, at).sum(1) for run in deflated)
        centre = (high / low).log() / (2 * at.betas * at.step)
    by_vector = _differences(deflated, centre, at)
    if mean_moment is not None:
        by_vector[:, :, 1] -= _hot_control(runs, mean_moment, at)
    sums = by_vector.mean(1)
    count = by_vector.shape[1]
    scatter = (by_vector - sums[:, None]) / math.sqrt(count * max(count - 1, 1))  # equation (3)
    pulls = torch.cat([scatter, _systematic(sums, at)], 1)
    both = [(x.ritz, None) for x in runs], [(x.earlier, None) for x in runs]
    now, earlier = (_differences(x, centre, at).mean(1) for x in both)

    # From the moments of M - m back to those of M.
    back = torch.eye(3, dtype=torch.float64).repeat(len(centre), 1, 1)
    back[:, 0, 1] = centre
    back[:, 0, 2] = centre**2
    back[:, 1, 2] = 2 * centre
    back[:, 1, 1] = mean_moment is not None
    return Derivatives(
        (sums[:, None] @ back)[:, 0], pulls @ back, ((now - earlier)[:, None] @ back)[:, 0]
    )
