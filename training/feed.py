"""The batches that a training sees."""

from collections.abc import Sequence
from typing import Any

import torch

from ..magnets.lattice import Lattice
from ..magnets.symmetry import bond_permutations
from ..models.config import Recipe
from ..models.interface import Objective, Strings
from ..samplers.augmentation import augment
from ..samplers.rsse import Sampler
from ..samplers.streams import restore
from .sources import POOL, SampleSource, alternate, draw


class Feed:
    """Batches from one source, pool after pool."""

    def __init__(
        self,
        source: SampleSource,
        lattice: Lattice,
        objective: Objective,
        recipe: Recipe,
        generator: torch.Generator,
    ) -> None:
        self.source = source
        self.objective = objective
        self.recipe = recipe
        self.generator = generator
        self.permutations = (
            bond_permutations(lattice).to(generator.device) if recipe.augment else None
        )
        self.pool_size = -(-POOL // recipe.batch) * recipe.batch
        self.epoch: Strings | None = None  # a fixed set, shuffled
        self.shuffle_seed = 0
        self.place = 0
        self.epochs = 0
        self.pool: Strings | None = None
        self.batches: Sequence[Any] = []
        self.served = 0

    def __next__(self) -> Any:
        if self.served == len(self.batches):
            strings, sign = self._next_pool()
            if self.permutations is not None:
                strings = augment(strings.long(), self.permutations, self.generator)
            self._serve((strings.long(), sign), 0)
        self.served += 1
        if self.served == len(self.batches) and self.epoch and self.place >= len(self.epoch[1]):
            self.epochs += 1
        return self.batches[self.served - 1]

    def _serve(self, pool: Strings, served: int) -> None:
        self.pool = pool
        self.served = served
        self.batches = self.objective.batches(*pool, self.recipe.batch)

    def _next_pool(self) -> Strings:
        training = self.source.training
        if isinstance(training, Sampler):
            return draw(training, max(training.chains // self.recipe.batch, 1) * self.recipe.batch)
        if self.epoch is None or self.place >= len(self.epoch[1]):
            drawn = torch.randint(
                1 << 62, (), generator=self.generator, device=self.generator.device
            )
            self.shuffle_seed = int(drawn)
            self.place = 0
            self.epoch = self._shuffled(training)
        start = self.place
        self.place = self.place + self.pool_size
        return self.epoch[0][start : self.place], self.epoch[1][start : self.place]

    def _shuffled(self, fixed: Strings) -> Strings:
        strings, sign = fixed
        order = torch.randperm(
            len(sign), generator=torch.Generator().manual_seed(self.shuffle_seed)
        )
        order = order.to(sign.device)
        strings, sign = (
            alternate(strings, sign, order)
            if self.recipe.by_epoch
            else (strings[order], sign[order])
        )
        whole = len(sign) // self.recipe.batch * self.recipe.batch or len(sign)
        return strings[:whole], sign[:whole]

    def state_dict(self) -> dict[str, Any]:
        training = self.source.training
        return {
            "sampler": training.state_dict() if isinstance(training, Sampler) else None,
            "random": self.generator.get_state(),
            "pool": self.pool
            and (self.pool[0].to("cpu", torch.int16), self.pool[1].to("cpu", copy=True)),
            "counters": (self.shuffle_seed, self.place, self.epochs, self.served),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        restore(self.generator, state["random"])
        self.shuffle_seed, self.place, self.epochs, served = state["counters"]
        training = self.source.training
        device = self.generator.device
        if isinstance(training, Sampler):
            training.load_state_dict(state["sampler"])
        elif state["pool"]:
            self.epoch = self._shuffled(training)
        if state["pool"]:
            self._serve((state["pool"][0].to(device).long(), state["pool"][1].to(device)), served)
