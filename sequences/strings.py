"""The operator strings of `ncv_torch.sample`, as sequences of one length.

A string is followed by EOS, which is the token after the last bond, and which fills the rest.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..analysis.formulas import Formulas, Quantity
from ..errors import SequenceError
from ..magnets.lattice import Lattice
from ..magnets.problem import Problem
from ..magnets.symmetry import bond_permutations
from ..models.config import TransformerConfig
from ..models.transformer.model import Transformer
from ..samplers.augmentation import augment
from ..samplers.samples import Samples
from ..samplers.topology.graph import Graph
from .data import Sequences


def strings_of(tokens: Tensor, end: int) -> Tensor:
    """Return the strings [S, L - 1], padded with -1 from the first `end` token on."""
    has_ended = (tokens == end).cumsum(1) > 0
    return tokens.masked_fill(has_ended, -1)[:, :-1]


class Strings(Sequences):
    """q ends each string in its own parity, and within the `orders` that the training has seen.

    A longer string is cut off with no EOS, so that its q is zero.
    """

    def __init__(self, samples: Samples, orders: tuple[int, int] | None = None) -> None:
        self.samples = samples
        self.orders = orders or (int(samples.order.min()), max(int(samples.order.max()), 1))
        self.free_from = self.orders[1] + 1  # the step from which either parity may end a string
        self.graph = Graph(samples.lattice)
        self.end = self.graph.bonds
        self.permutations = bond_permutations(samples.lattice)
        super().__init__(
            self._tokens_of(samples.strings),
            samples.sign,
            samples.log_weight,
            samples.chain,
            self.end + 1,
            {"order": samples.order},
        )

    def _tokens_of(self, strings: Tensor) -> Tensor:
        strings = nn.functional.pad(strings, [0, self.orders[1] + 1 - strings.shape[1]], value=-1)
        return strings.where(strings >= 0, self.end)

    def mask(self, tokens: Tensor) -> Tensor:
        """Apply the paper's parity mask, and its window of lengths."""
        device = tokens.device
        tokens = tokens.cpu()
        step = torch.arange(self.length)[:, None]
        is_odd = self.graph(strings_of(tokens, self.end)).parity.bool()
        has_ended = nn.functional.pad((tokens[:, :-1] == self.end).cumsum(1), [1, 0]) > 0
        # No string may outgrow the sampler's cutoff. There it ends whatever its parity.
        must_end = has_ended[..., None] | (step >= min(self.orders[1], self.samples.cutoff))
        may_end = torch.stack([~is_odd, is_odd], 2) & (step >= self.orders[0])
        may_end = may_end | (step >= self.free_from)
        goes_on = ~must_end[..., None].expand(-1, -1, 2, self.end)
        return torch.cat([goes_on, (may_end | must_end)[..., None]], 3).to(device)

    def log_weight_of(self, tokens: Tensor) -> Tensor:
        strings = strings_of(tokens.cpu(), self.end)
        return self.graph.log_weight(strings, self.graph.count_loops(strings), self.samples.beta)

    def for_training(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        strings = strings_of(self.tokens[rows], self.end)
        return self._tokens_of(augment(strings, self.permutations, generator))

    def quantities(self) -> dict[str, Quantity]:
        formulas = Formulas(Problem(self.samples.lattice, self.samples.beta), ("sign", "order"))
        found = {name: formulas.quantity(name) for name in ("sign", "order_sign", "energy")}
        return {name: quantity for name, quantity in found.items() if quantity}

    def description(self) -> dict[str, Any]:
        """Return what a control must keep, to serve other strings of the same magnet."""
        return {
            "lattice": self.samples.lattice.to_dict(),
            "beta": self.samples.beta,
            "orders": list(self.orders),
            "free_from": self.free_from,
            "mean_order": float(self.samples.order.double().mean()),
        }

    @classmethod
    def matching(cls, samples: Samples, description: dict[str, Any]) -> "Strings":
        """Return the sequences of fresh `samples`, for the control that has this `description`."""
        lattice = Lattice.from_dict(description["lattice"])
        if not lattice.same_model(samples.lattice) or description["beta"] != samples.beta:
            raise SequenceError(
                f"The control was trained on {lattice.name} at beta {description['beta']:g}, but "
                f"these samples are of {samples.lattice.name} at beta {samples.beta:g}."
            )
        shortest, longest = description["orders"]
        strings = cls(samples, (shortest, longest))
        strings.free_from = description["free_from"]
        return strings


class WithLengths(nn.Module):
    """A user's network, with what is known of the lengths of the strings.

    Few samples are long, so a network alone leaves far too much mass on long strings. So its logits
    of the bonds get the weight's factor 1 / n!. A model that waits for its parity still ends too
    slowly. From the step `free_from` on, it therefore ends at the rate of a Poisson law's tail.
    """

    log_step: Tensor
    log_odds: Tensor
    free_from: Tensor

    def __init__(self, network: nn.Module, description: dict[str, Any]) -> None:
        super().__init__()
        self.network = network
        done = torch.arange(description["orders"][1] + 1)[:, None, None]
        growth = max(description["mean_order"], 1) / (done + 1)
        self.register_buffer("log_step", (growth / description["lattice"]["bonds"]).log())
        self.register_buffer("log_odds", -growth.clamp(max=0.8).logit())
        self.register_buffer("free_from", torch.tensor(description["free_from"]))

    def forward(self, tokens: Tensor) -> Tensor:
        logits = self.network(tokens)
        bonds = logits[..., :-1] + self.log_step
        is_late = torch.arange(tokens.shape[1], device=tokens.device) >= self.free_from
        by_poisson = bonds.logsumexp(3, keepdim=True) + self.log_odds
        return torch.cat([bonds, by_poisson.where(is_late[:, None, None], logits[..., -1:])], 3)


class StringTransformer(nn.Module):
    """The transformer of `train.py`, with its inputs of parity and loops, on such tokens."""

    def __init__(self, description: dict[str, Any], width: int | None, layers: int | None) -> None:
        super().__init__()
        lattice = Lattice.from_dict(description["lattice"])
        self.beta = float(description["beta"])
        config = TransformerConfig((self.beta,), 0, description["orders"][1], parity_mask=False)
        width = width or config.width
        config = replace(config, width=width, feedforward=2 * width, layers=layers or config.layers)
        self.model = Transformer(lattice, config)
        assert self.model.priors is not None
        growth = description["mean_order"] / (self.beta * lattice.total_coupling / 2)
        self.model.priors.log_growth.data.fill_(math.log(max(growth, 0.5)))

    def forward(self, tokens: Tensor) -> Tensor:
        strings = strings_of(tokens, self.model.graph.bonds)
        beta = torch.full((), self.beta, dtype=torch.float64, device=tokens.device)
        no_limit = tokens.new_full((), tokens.shape[1])
        log_next = self.model.conditionals(strings, beta, no_limit, -1)[0]  # [D, V, S, L]
        return log_next.permute(2, 3, 0, 1)
