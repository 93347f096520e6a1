"""A narrow transformer's layers, with the features on the first axis.

PyTorch's layers work on one token's row at a time, which on a CPU costs more than the arithmetic
of 16 numbers. Here each operation runs along all tokens of all strings.
"""

import torch
from torch import Tensor

EPSILON = 1e-5  # that of `nn.LayerNorm`


def standardized(hidden: Tensor, epsilon: float = EPSILON) -> Tensor:
    """Give each column of `hidden` [H, Z] the mean zero and the variance one."""
    centred = hidden - hidden.mean(0)
    return centred.mul_((centred * centred).mean(0).add_(epsilon).rsqrt_())


def after_norm(unit: Tensor, scale: Tensor, shift: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Apply a layer norm's `scale` and `shift`, and then a linear layer, in one product."""
    return (weight * scale @ unit).add_((bias + weight @ shift)[:, None])


def attention(query: Tensor, unit: Tensor, steps: int) -> Tensor:
    """Return the causal means [H, S T] of `unit`, which is both key and value, by `query`."""
    width = unit.shape[0]
    step = torch.arange(steps)
    keys = unit.view(width, -1, steps)
    queries = query.view(width, -1, steps)
    scores = keys.permute(1, 2, 0) @ queries.transpose(0, 1)  # [S, key, query]
    # Each query's own key is never masked, so its score can stand in for the largest one.
    of_step = (query * unit).sum(0).view(-1, 1, steps)
    shares = scores.sub_(of_step).clamp_(-60, 60).exp_().mul_((step[:, None] <= step).float())
    heard = (keys.transpose(0, 1) @ shares).transpose(0, 1)
    return heard.contiguous().flatten(1).div_(shares.sum(1).flatten())
