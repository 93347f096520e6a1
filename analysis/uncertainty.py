"""Error bars that cover (docs/method.md, "Error bars")."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .bins import Bins
from .jackknife import Formula, Jackknife, jackknife
from .layout import SIGN

COVER = 3.0  # errors, at which each correction below is exact
RESOLVED = 4.0  # errors between the sign and zero, below which no ratio is reported
UNSEEN = 3.0  # rare events that a run may have missed


def sign_of(means: Tensor) -> Tensor:
    return means[..., [SIGN]]


def few_bins_factor(bins: float) -> float:
    """Return the ratio of Student's t to the normal law, which allows for an estimated error."""
    if bins > 500:  # Fisher's expansion is then right to 1e-7, and spares a slow import
        first = (COVER**2 + 1) / 4
        second = (5 * COVER**4 + 16 * COVER**2 + 3) / 96
        return 1 + (first + second / (bins - 1)) / (bins - 1)
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(max(bins - 1, 1), ndtr(COVER))) / COVER


def unseen(formula: Formula, bins: Bins, kind: str, centre: Tensor | None = None) -> Tensor:
    """Return how far [V] a few of the probes would move the result, had the run met them."""
    samples = bins.count.sum()
    mean = bins.mean(kind)
    centre = mean if centre is None else centre
    if bins.probes is None or kind not in bins.probes.values:
        return torch.zeros_like(formula(centre))
    step = 1e-7  # small enough for the formula to be linear, and large enough for float64
    moves = formula(centre + step * (bins.probes.values[kind] - mean)) - formula(centre)
    likely = (samples * bins.probes.chance).clamp(max=1)
    squares = likely[:, None] * moves.square()
    # Half the probes are long and half short, and either kind may be the one that matters. Where
    # strings are few operators long, it may be some strings of one length alone. So each common
    # length is also taken by itself, with a power that leans toward its largest moves.
    _, length, alike = bins.probes.chance.unique(return_inverse=True, return_counts=True)
    scale = squares.amax(0).clamp(min=1e-300)
    by_length = squares.new_zeros(len(alike), len(scale)).index_add_(
        0, length, (squares / scale) ** 3
    )
    by_length *= ((alike >= min(len(length) // 16, 8)) / alike)[:, None]
    worst = scale * by_length.amax(0) ** (1 / 3) * squares.any(0)
    return UNSEEN * worst.maximum(2 * squares.mean(0)).sqrt() / (step * samples)


@dataclass(frozen=True)
class Spread:
    """A formula's value on one kind of sums. Each is [V]."""

    jackknife: Jackknife
    scatter: Tensor  # the error from the samples alone
    missed: Tensor  # the allowance for what they have not met

    @property
    def error(self) -> Tensor:
        return self.scatter.hypot(self.missed)


def spread(formula: Formula, bins: Bins, kind: str) -> Spread:
    found = jackknife(formula, bins.count, bins.sums[kind])
    return Spread(
        found, found.error * few_bins_factor(bins.independent), unseen(formula, bins, kind)
    )


def resolved(sign: Spread) -> bool:
    """Tell whether the sign is clearly above zero.

    One bin cannot tell, unless no sign was negative.
    """
    return bool(sign.jackknife.mean > RESOLVED * sign.error or sign.jackknife.mean == 1)


def over_sign(ratio: Spread, sign: Spread) -> tuple[Tensor, Tensor]:
    """Return a shift of a ratio's mean and a factor for its error, each [V], for a sign near zero.

    A sign that came out too high moves the ratio and shrinks its error at once, and those are the
    very runs that pass for resolved. The shift takes back the excess that passing implies. The
    factor is how much longer the far side of Fieller's interval is than the linear error says.
    """
    tied = (sign.jackknife.pulls.T @ ratio.jackknife.pulls)[0] / (
        sign.jackknife.error * ratio.jackknife.error
    )
    tied = tied.nan_to_num(0.0).clamp(-1, 1)
    clear = (sign.jackknife.mean / sign.error).nan_to_num(1e9)
    margin = (clear - RESOLVED).clamp(0, 30)
    excess = (-(margin**2) / 2).exp() / math.sqrt(2 * math.pi) / torch.special.ndtr(margin)
    near = COVER / clear.clamp(min=RESOLVED)
    factor = (near * tied.abs() + (1 - near**2 * (1 - tied**2)).sqrt()) / (1 - near**2)
    return (-excess * tied * ratio.jackknife.error).nan_to_num(0.0), factor
