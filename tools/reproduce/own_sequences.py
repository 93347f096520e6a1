"""Small models of a user's own Monte Carlo, whose every sequence can be enumerated."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...errors import UserError
from ...sequences.data import Sequences
from ...sequences.improve import improve
from ...sequences.training import train_control
from .workbench import Bench, Row, seed_of

KINDS = ("plain", "near zero", "many decades", "conserved")


@dataclass(frozen=True)
class Toy:
    """W of all V^L sequences, with one observable. A conserved toy has W = 0 for most of them."""

    tokens: Tensor
    weight: Tensor
    observable: Tensor
    vocabulary: int
    total: int | None  # the sum of the tokens, where that is conserved

    @classmethod
    def drawn(cls, kind: str, seed: int, vocabulary: int = 3, length: int = 6) -> "Toy":
        """Draw a toy whose W is a smooth positive weight, times a factor that changes its sign."""
        generator = torch.Generator().manual_seed(seed)
        tokens = torch.tensor(list(itertools.product(range(vocabulary), repeat=length)))

        def field() -> Tensor:
            table = torch.randn(length, vocabulary, vocabulary, generator=generator).double()
            return table[torch.arange(length), tokens, tokens.roll(1, 1)].sum(1) / length**0.5

        phase = field() + 0.6
        weight = field().exp() * (phase if kind == "near zero" else phase.sign())
        if kind == "many decades":
            weight = weight * (-12 * (field() - 0.3).relu()).exp()
        total = length if kind == "conserved" else None
        weight = weight if total is None else weight * (tokens.sum(1) == total)
        weight = weight * weight.sum().sign()
        return cls(tokens, weight, field() + 0.5, vocabulary, total)

    @property
    def truth(self) -> dict[str, float]:
        signed = self.weight.sum()
        return {
            "sign": float(signed / self.weight.abs().sum()),
            "value": float(self.weight @ self.observable / signed),
        }

    def weigh(self, tokens: Tensor) -> Tensor:
        places = self.vocabulary ** torch.arange(tokens.shape[1] - 1, -1, -1)
        return self.weight[tokens @ places].abs().log()

    def allowed(self, tokens: Tensor) -> Tensor:
        """Allow each token after which the later ones can still make up the total."""
        assert self.total is not None
        before = tokens.cumsum(1) - tokens
        left = self.total - before[..., None] - torch.arange(self.vocabulary)
        later = torch.arange(tokens.shape[1] - 1, -1, -1)[:, None]
        return (left >= 0) & (left <= later * (self.vocabulary - 1))

    def sampled(
        self, chains: int, steps: int, seed: int, weighed: bool = True, masked: bool = True
    ) -> Sequences:
        """Run chains that keep their sequence in two steps of three, and so are correlated."""
        generator = torch.Generator().manual_seed(seed)
        fresh = torch.multinomial(self.weight.abs(), chains * steps, True, generator=generator)
        moves = torch.rand(chains, steps, generator=generator) < 1 / 3
        last_move = (torch.arange(steps) * moves).cummax(1).values
        index = fresh.view(chains, steps).gather(1, last_move).flatten()
        return Sequences(
            self.tokens[index],
            self.weight[index].sign(),
            self.weight[index].abs().log(),
            torch.arange(chains).repeat_interleave(steps),
            self.vocabulary,
            {"value": self.observable[index]},
            self.allowed if masked and self.total is not None else None,
            self.weigh if weighed else None,
        )


def sequence_errors(bench: Bench) -> None:
    """Train and estimate on random toys: briefly and at length, with `weigh` and without."""

    def work(name: str, kind: str, number: int) -> Row:
        seed = seed_of(name)
        toy = Toy.drawn(kind, seed, length=4 + number % 3)
        weighed = bool(number % 2)
        steps = bench.size((30, 100, 200, 400, 800)[number % 5], 10)
        control = train_control(toy.sampled(100, 200, seed, weighed), seed=seed, steps=steps)
        row: Row = {"kind": kind, "weighed": weighed, "z": [], "gain": None}
        try:
            found = improve(toy.sampled(200, 200, seed + 1, weighed), control)
        except UserError:
            return row
        for key, truth in toy.truth.items():
            row["z"].append(replace(found[key], exact=truth).deviation)
        return row | {"gain": found["sign"].variance_reduction}

    for number, kind in itertools.product(range(bench.size(50, 1)), KINDS):
        name = f"{kind} {number}"
        bench.row("sequence_errors", name, partial(work, name, kind, number))
