"""From the logits of any autoregressive network to the paper's control variate and its loss.

Nothing here knows what a sequence stands for. The D distributions come in pairs: q+ and q- of the
sign, and then those of each observable's numerator.
"""

import math

import torch
from torch import Tensor


def masked_log_softmax(logits: Tensor, allowed: Tensor, axis: int) -> Tensor:
    """Return log q(x_t | x_<t) = logit - log sum exp(allowed logits), over the tokens' `axis`.

    This is what makes q normalized, whatever the network gives. So it is done in float64.
    """
    return logits.masked_fill(~allowed, -math.inf).double().log_softmax(axis)


def sequence_log_q(log_next: Tensor, tokens: Tensor) -> Tensor:
    """Return log q(x) = sum_t log q(x_t | x_<t) as [S, D], from `log_next` [S, L, D, V]."""
    taken = tokens[:, :, None, None].expand(-1, -1, log_next.shape[2], 1)
    return log_next.gather(3, taken).sum([1, 3])


def control_variates(log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Return h = (q+ - q-) / |W| of each pair as [S, D / 2], from log(q / |W|) [S, D].

    h is of the order 1 / Z, so it is returned over a scale, whose log [S] follows.
    """
    scale = log_ratio.amax(1).clamp(min=-1e30)
    ratio = (log_ratio - scale[:, None]).exp()
    return ratio[:, 0::2] - ratio[:, 1::2], scale


def all_control_variates(log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Return the D - 1 independent differences of the q / |W|, over a scale whose log follows.

    The paper's h come first. The others compare each numerator's q+ + q- with the sign's. With them
    an observable has a limit of zero variance too, which the paper's two controls lack.
    """
    within_pairs, scale = control_variates(log_ratio)
    ratio = (log_ratio - scale[:, None]).exp()
    sums = ratio[:, 0::2] + ratio[:, 1::2]
    return torch.cat([within_pairs, sums[:, 1:] - sums[:, :1]], 1), scale


def sector_targets(sign: Tensor, size: Tensor) -> Tensor:
    """Return what each sample counts for q+ and for q-, as [..., 2].

    `size` is 1 for the sign's pair, and |O| for a numerator's, whose `sign` is that of O s.
    """
    return torch.stack([size * (1 + sign), size * (1 - sign)], -1) / 2


def matching_loss(log_q: Tensor, share: Tensor, log_ratio: Tensor, alpha: float) -> Tensor:
    """Return the paper's loss -sum share log q, which `alpha` turns toward the variance.

    All three are [S, D], and each column of `share` adds up to 1. The samples that are reweighted
    by q / |W| stand for q itself, so their gradient has the mean zero. Taking it off cancels the
    noise of the likelihood's gradient as q nears its target.
    """
    reweighted = log_ratio.clamp(min=-1e30).softmax(0) * (log_ratio > -1e29)
    return -((share - alpha * reweighted) * log_q).sum()
