"""The causal layer that all our transformers are made of (the paper's section IV A)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, scaled_dot_product_attention

from .columns import after_norm, attention, standardized


def packed(rows: Tensor, real: Tensor | None) -> Tensor:
    return rows if real is None else rows.index_select(0, real)


def padded(rows: Tensor, real: Tensor | None, size: int) -> Tensor:
    if real is None:
        return rows
    return rows.new_zeros([size, rows.shape[1]]).index_copy_(0, real, rows)


class Dropout(nn.Dropout):
    """A dropout that draws 16 bits for each value.

    On a CPU it is five times as fast as PyTorch's own.
    """

    def forward(self, values: Tensor) -> Tensor:
        if not (self.training and self.p):
            return values
        words = torch.empty(-(-values.numel() // 4), dtype=torch.long, device=values.device)
        draws = words.random_(-(1 << 63), None).view(torch.int16)[: values.numel()]
        last_dropped = round(self.p * 65536) - 32769
        kept = draws.clamp_(last_dropped, last_dropped + 1).sub_(last_dropped)
        return values * kept.to(values.dtype).mul_(1 / (1 - self.p)).view_as(values)


class Block(nn.Module):
    """A pre-norm decoder layer."""

    def __init__(self, width: int, heads: int, feedforward: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.dropout = dropout
        self.norm_attention = nn.LayerNorm(width)
        self.norm_feedforward = nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        self.widen = nn.Linear(width, feedforward)
        self.narrow = nn.Linear(feedforward, width)
        self.drop = Dropout(dropout)

    def forward(self, hidden: Tensor, count: int, steps: int, real: Tensor | None) -> Tensor:
        """Update `hidden` [Z, H] of `count` sequences. It holds only the `real` steps, if given.

        Padding follows a sequence, so the causal mask hides it too.
        """
        parts = self.query_key_value(self.norm_attention(hidden))
        parts = padded(parts, real, count * steps)
        query, key, value = parts.view(count, steps, 3, self.heads, -1).transpose(1, 3).unbind(2)
        if self.training and self.dropout > 0:
            future = query.new_full([steps, steps], -1e30).triu(1)
            scores = query * query.shape[3] ** -0.5 @ key.transpose(2, 3) + future
            heard = self.drop(scores.softmax(3)) @ value
        else:
            heard = scaled_dot_product_attention(query, key, value, is_causal=True)
        heard = packed(heard.transpose(1, 2).reshape(count * steps, -1), real)
        hidden = hidden + self.drop(self.merge(heard))
        wide = self.drop(gelu(self.widen(self.norm_feedforward(hidden))))
        return hidden + self.drop(self.narrow(wide))

    def by_columns(self, hidden: Tensor, steps: int) -> Tensor:
        """Do as `forward` in place, for hidden [H, Z] and one head whose matrices are
        multiplied out.
        """
        norm = self.norm_attention
        layer = self.query_key_value
        unit = standardized(hidden)
        query, key, value = (layer.weight * norm.weight).chunk(3)
        shifts = (layer.bias + layer.weight @ norm.bias).chunk(3)
        key = key.t() * len(key) ** -0.5
        heard = attention((key @ query @ unit).add_((key @ shifts[0])[:, None]), unit, steps)
        hidden.addmm_(self.merge.weight @ value, heard).add_(self.merge(shifts[2])[:, None])
        norm = self.norm_feedforward
        layer = self.widen
        wide = after_norm(standardized(hidden), norm.weight, norm.bias, layer.weight, layer.bias)
        return hidden.addmm_(self.narrow.weight, gelu(wide)).add_(self.narrow.bias[:, None])
