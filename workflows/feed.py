"""The strings that a training sees: from chains or from files, fresh or a fixed set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ncv_torch import limits
from ncv_torch.errors import SampleFileError, SettingError
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.lattices.symmetry import bond_permutations
from ncv_torch.models.catalog import Pilot
from ncv_torch.models.config import Recipe
from ncv_torch.models.objectives import Objective, Strings
from ncv_torch.samplers.augmentation import augment
from ncv_torch.samplers.batch import Batch, concatenate
from ncv_torch.samplers.rsse import Sampler, slots_per_chain
from ncv_torch.samplers.sample_file import SampleFile
from ncv_torch.samplers.streams import Purpose, stream
from ncv_torch.samplers.warm_up import warm_up
from ncv_torch.topology.graph import Graph
from ncv_torch.topology.pairing import identity

POOL = 1024  # strings that are prepared at once


def training_records(file: SampleFile) -> int:
    """Training and validation use the first half of a file, and an estimate the rest."""
    return len(file) // 2


def _draw(sampler: Sampler, count: int) -> Strings:
    strings, signs = [], []
    for _ in range(-(-count // sampler.chains)):
        sampler.sweep()
        strings.append(sampler.strings().short())
        signs.append(sampler.sign)
    return concatenate(strings)[:count], torch.cat(signs)[:count]


def _alternate(strings: Tensor, sign: Tensor, order: Tensor) -> Strings:
    """The strings in this `order`, even and odd in turn. The rarer parity is repeated."""
    even, odd = order[sign[order] > 0], order[sign[order] < 0]
    if not len(even) or not len(odd):
        raise SettingError("The paper's preset needs samples of both signs. Use a larger beta.")
    place = torch.arange(max(len(even), len(odd)), device=order.device)
    index = torch.stack([even[place % len(even)], odd[place % len(odd)]], 1).flatten()
    return strings[index], sign[index]


@dataclass
class Source:
    """The samples of one beta. Training and validation never share a chain or a record."""

    pilot: Pilot
    training: Sampler | Strings
    validation: Sampler | Strings

    def settle(self, recipe: Recipe, validation: int) -> None:
        """Draw the validation set, and the training set if it is a fixed one."""
        if recipe.train_samples and isinstance(self.training, Sampler):
            size = recipe.train_samples * self.pilot.cutoff
            limits.check("Training samples times slots", size, 16 * limits.SLOTS, "Use fewer.")
            self.training = _draw(self.training, recipe.train_samples)
        held = self.validation
        strings, sign = _draw(held, validation) if isinstance(held, Sampler) else held
        strings, sign = strings[:validation].long(), sign[:validation]
        if recipe.by_epoch:
            strings, sign = _alternate(strings, sign, torch.arange(len(sign), device=sign.device))
        self.validation = (strings, sign)

    @property
    def held_out(self) -> Batch:
        assert not isinstance(self.validation, Sampler)
        strings, sign = self.validation
        return Batch((strings >= 0).sum(1).double(), sign, strings)


def from_chains(
    lattice: Lattice,
    beta: float,
    chains: int | None,
    seed: int,
    rank: int,
    device: torch.device,
    stop: Callable[[], bool],
    pilot_samples: int,
) -> Source:
    """A short warm-up will do, since training samples never enter an estimate."""
    chains = chains or max(64, min(POOL, (1 << 18) // slots_per_chain(lattice, beta)))
    held = max(32, min(chains // 2, 512))
    sampler = Sampler(
        lattice, beta, chains + held, stream(seed, Purpose.TRAINING, rank, beta), device
    )
    warm_up(sampler, sweeps=12, stop=stop)
    validation = sampler.detach(held, stream(seed, Purpose.VALIDATION, rank, beta))
    order = (_draw(sampler, max(pilot_samples, chains))[0] >= 0).sum(1).double()
    return Source(
        Pilot(beta, sampler.cutoff, order.cpu(), sampler.pairing().cpu()), sampler, validation
    )


def from_files(files: Sequence[SampleFile], device: torch.device) -> Source:
    """Files of one lattice and beta. The last tenth of each one's training part validates."""
    parts: list[list[Strings]] = [[], []]
    for file in files:
        used = training_records(file)
        if used < 32:
            raise SampleFileError(
                f"{file.name} has {len(file)} records. Training needs 64 or more."
            )
        for part, (start, stop) in zip(
            parts, [(0, used * 9 // 10), (used * 9 // 10, used)], strict=True
        ):
            for first in range(start, stop, 1 << 16):
                last = min(stop, first + (1 << 16))
                part.append((file.strings(first, last).short(), file.sign[first:last]))
    (strings, sign), (held, held_sign) = (
        (concatenate([x for x, _ in part]), torch.cat([s for _, s in part])) for part in parts
    )
    graph, few = Graph(files[0].lattice), strings[:POOL].long()
    pairing = graph.replay(identity(graph.sites, len(few), few.device), few, 1)[:, :, 0]
    cutoff = max(file.cutoff for file in files)
    pilot = Pilot(files[0].beta, cutoff, (strings >= 0).sum(1).double(), pairing)
    return Source(
        pilot, (strings.to(device), sign.to(device)), (held.to(device), held_sign.to(device))
    )


class Feed:
    """Batches from one source, pool after pool."""

    def __init__(
        self,
        source: Source,
        lattice: Lattice,
        objective: Objective,
        recipe: Recipe,
        generator: torch.Generator,
    ) -> None:
        self.source, self.objective, self.recipe, self.generator = (
            source,
            objective,
            recipe,
            generator,
        )
        self.permutations = (
            bond_permutations(lattice).to(generator.device) if recipe.augment else None
        )
        self.pool_size = -(-POOL // recipe.batch) * recipe.batch
        self.epoch: Strings | None = None  # a fixed set, shuffled
        self.shuffle_seed, self.place, self.epochs = 0, 0, 0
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
        self.pool, self.served = pool, served
        self.batches = self.objective.batches(*pool, self.recipe.batch)

    def _next_pool(self) -> Strings:
        training = self.source.training
        if isinstance(training, Sampler):
            return _draw(training, max(training.chains // self.recipe.batch, 1) * self.recipe.batch)
        if self.epoch is None or self.place >= len(self.epoch[1]):
            drawn = torch.randint(
                1 << 62, (), generator=self.generator, device=self.generator.device
            )
            self.shuffle_seed, self.place = int(drawn), 0
            self.epoch = self._shuffled(training)
        start, self.place = self.place, self.place + self.pool_size
        return self.epoch[0][start : self.place], self.epoch[1][start : self.place]

    def _shuffled(self, fixed: Strings) -> Strings:
        strings, sign = fixed
        order = torch.randperm(
            len(sign), generator=torch.Generator().manual_seed(self.shuffle_seed)
        )
        order = order.to(sign.device)
        strings, sign = (
            _alternate(strings, sign, order)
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
        self.generator.set_state(state["random"])
        self.shuffle_seed, self.place, self.epochs, served = state["counters"]
        training, device = self.source.training, self.generator.device
        if isinstance(training, Sampler):
            training.load_state_dict(state["sampler"])
        elif state["pool"]:
            self.epoch = self._shuffled(training)
        if state["pool"]:
            self._serve((state["pool"][0].to(device).long(), state["pool"][1].to(device)), served)
