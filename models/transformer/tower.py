"""One causal transformer, as in the paper's section IV A."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from ..config import TransformerConfig
from ..features import BOND_INPUTS, STATE_INPUTS
from .block import Block, Dropout, packed, padded
from .columns import after_norm, standardized

CLOCK_INPUTS = 4
SPECIAL_TOKENS = 3  # PAD, BOS and EOS come before the bonds


class Inputs(NamedTuple):
    """The inputs for S strings of T = L + 1 steps, with Z = S T."""

    token: Tensor  # [S, T]: BOS, then the operators
    parity: Tensor  # [S, T], of the prefix
    change: Tensor  # [S, T], in the loop count by the last operator, plus one
    candidates: Tensor  # [B, Z], the change that each next bond would make
    bond: Tensor | None  # [BOND_INPUTS, B, Z], the look-ahead
    which: Tensor | None  # [Z], the column of `bond` for each step, if it holds each pairing once
    state: Tensor | None  # [S, T, STATE_INPUTS + CLOCK_INPUTS]
    real: Tensor | None  # which of the Z steps are not padding, if only those are to be computed


class ResidualHead(nn.Module):
    """MLP([h_t; e_loop(candidate's change); e_bond]), with its first layer applied part by part."""

    def __init__(self, config: TransformerConfig, bonds: int, outputs: int) -> None:
        super().__init__()
        width = config.head_width
        embedding = config.embedding
        self.channel = nn.Parameter(torch.randn(3, embedding))
        self.bond = nn.Parameter(torch.randn(bonds, embedding))
        self.from_hidden = nn.Linear(config.width, width)
        self.from_channel = nn.Linear(embedding, width, bias=False)
        self.from_bond = nn.Linear(embedding, width, bias=False)
        self.from_look_ahead = nn.Linear(BOND_INPUTS, width, bias=False) if config.priors else None
        self.output = nn.Parameter(torch.zeros(outputs, width))

    def _seen(self, look_ahead: Tensor) -> Tensor:
        """Return the first layer's part [B, Z, width] of each candidate and its look-ahead."""
        # The first two inputs are 1 for a split and for a twist, and carry the channel.
        channel = self.from_channel(self.channel)
        weight = nn.functional.pad(
            (channel[1:] - channel[0]).flip(0), [0, 0, 0, len(look_ahead) - 2]
        )
        if self.from_look_ahead is not None:
            weight = weight + self.from_look_ahead.weight.t()
        return (look_ahead.flatten(1).t() @ weight).view(look_ahead.shape[1], -1, weight.shape[1])

    def by_columns(self, from_hidden: Tensor, look_ahead: Tensor, which: Tensor) -> Tensor:
        """Return the correction [outputs, B, Z], from the hidden state's part [width, Z]."""
        table = (self._seen(look_ahead) + self.from_bond(self.bond)[:, None]).permute(2, 0, 1)
        table = table.flatten(0, 1)
        mixed = table.gather(1, which.expand(table.shape[0], -1))
        mixed = mixed.view(from_hidden.shape[0], -1, which.shape[0]).add_(from_hidden[:, None])
        return (self.output @ gelu(mixed).flatten(1)).view(self.output.shape[0], -1, which.shape[0])

    def forward(self, hidden: Tensor, inputs: Inputs) -> Tensor:
        """Return the correction [outputs, B, Z] from hidden [Z, H]."""
        candidates = packed(inputs.candidates.t(), inputs.real).t()
        bonds, count = candidates.shape
        look_ahead = inputs.bond
        which = inputs.which
        if look_ahead is not None:
            mixed = self._seen(look_ahead)
            if which is not None:
                rows = torch.arange(bonds, device=which.device)[:, None] * mixed.shape[1] + which
                mixed = mixed.flatten(0, 1).index_select(0, rows.flatten())
        else:
            mixed = self.from_channel(self.channel).index_select(0, candidates.flatten().long() + 1)
        mixed = mixed.view(bonds, count, -1) + self.from_hidden(hidden)
        mixed = gelu(mixed.add_(self.from_bond(self.bond)[:, None]))
        return (self.output @ mixed.flatten(0, 1).t()).view(-1, bonds, count)


class Tower(nn.Module):
    def __init__(self, config: TransformerConfig, bonds: int, outputs: int, traced: bool) -> None:
        super().__init__()
        width = config.width
        self.outputs = outputs
        self.is_narrow = config.heads == 1 and width <= 32
        self.token = nn.Embedding(SPECIAL_TOKENS + bonds, width)
        self.position = nn.Embedding(config.order_max + 1, width)
        self.parity = nn.Embedding(2 + traced, width) if config.parity_embedding else None
        self.change = nn.Embedding(3, width)
        self.read_state = nn.Linear(STATE_INPUTS + CLOCK_INPUTS, width) if config.priors else None
        self.read_candidates = nn.Linear(bonds, width, bias=False) if config.priors else None
        self.drop = Dropout(config.dropout)
        self.blocks = nn.ModuleList(
            Block(width, config.heads, config.feedforward, config.dropout)
            for _ in range(config.layers)
        )
        self.norm = nn.LayerNorm(width)
        self.base = nn.Linear(width, outputs * (bonds + 1))
        self.residual = ResidualHead(config, bonds, outputs) if config.residual_head else None
        for table in (self.token, self.position, self.parity, self.change):
            if table is not None:
                nn.init.normal_(table.weight, std=0.02 if config.priors else 0.3)
        if not config.separate:
            nn.init.zeros_(self.base.weight)
            nn.init.zeros_(self.base.bias)

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return the outputs for the bonds [outputs, B, Z] and for EOS [outputs, Z]."""
        count, steps = inputs.token.shape
        which = inputs.which
        bond = inputs.bond
        state = inputs.state
        if self.is_narrow and not self.training and inputs.token.is_cpu:  # noqa: SIM102
            if which is not None and bond is not None and state is not None:
                return self.by_columns(inputs, which, bond, state)
        hidden = self.token(inputs.token) + self.change(inputs.change)
        hidden = hidden + self.position(torch.arange(steps, device=hidden.device))
        if self.parity is not None:
            hidden = hidden + self.parity(inputs.parity)
        if self.read_state is not None and self.read_candidates is not None and state is not None:
            seen = self.read_candidates(inputs.candidates.t()).view(count, steps, -1)
            hidden = hidden + self.read_state(state) + seen
        hidden = self.drop(packed(hidden.flatten(0, 1), inputs.real))
        for block in self.blocks:
            hidden = block(hidden, count, steps, inputs.real)
        hidden = self.norm(hidden)
        base = torch.addmm(self.base.bias[:, None], self.base.weight, hidden.t())
        base = base.view(self.outputs, -1, hidden.shape[0]).float()
        if self.residual is not None:
            base = base + nn.functional.pad(self.residual(hidden, inputs), [0, 0, 0, 1])
        base = padded(base.flatten(0, 1).t(), inputs.real, count * steps).t()
        base = base.unflatten(0, [self.outputs, -1])
        return base[:, :-1], base[:, -1]

    def by_columns(
        self, inputs: Inputs, which: Tensor, bond: Tensor, state: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Do as `forward` for a narrow network on few pairings, in the layout of `columns`."""
        count, steps = inputs.token.shape
        table = (self.token.weight[:, None] + self.change.weight).flatten(0, 1)
        index = inputs.change.add(inputs.token, alpha=3)
        if self.parity is not None:
            index = inputs.parity.add(index, alpha=self.parity.weight.shape[0])
            table = (table[:, None] + self.parity.weight).flatten(0, 1)
        hidden = table.t().contiguous().gather(1, index.flatten().expand(table.shape[1], -1))
        position = self.position(torch.arange(steps))
        if self.read_state is not None and self.read_candidates is not None:
            hidden.addmm_(self.read_state.weight, state.flatten(0, 1).t())
            hidden.addmm_(self.read_candidates.weight, inputs.candidates)
            position = position + self.read_state.bias
        hidden = hidden.view(-1, count, steps).add_(position.t().contiguous()[:, None]).flatten(1)
        for block in self.blocks:
            hidden = block.by_columns(hidden, steps)  # type: ignore[operator]
        unit = standardized(hidden)
        norm = self.norm
        base = after_norm(unit, norm.weight, norm.bias, self.base.weight, self.base.bias)
        base = base.view(self.outputs, -1, steps * count)
        bonds = base[:, :-1]
        if self.residual is not None:
            layer = self.residual.from_hidden
            mixed = after_norm(unit, norm.weight, norm.bias, layer.weight, layer.bias)
            bonds = self.residual.by_columns(mixed, bond, which).add_(bonds)
        return bonds, base[:, -1]
