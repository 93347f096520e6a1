"""Where the strings of a training come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import limits
from ..errors import SampleFileError, SettingError
from ..estimators.columns import Columns
from ..estimators.tracks import tracks_at
from ..estimators.wilson.traces import Matrices
from ..magnets.lattice import Lattice
from ..magnets.problem import Problem
from ..models.config import Recipe
from ..models.interface import Strings
from ..models.wishes import Pilot
from ..samplers.batch import Batch, concatenate
from ..samplers.rsse import Sampler
from ..samplers.sample_file import SampleFile
from ..samplers.sizes import slots_per_chain
from ..samplers.streams import Purpose, stream
from ..samplers.topology.graph import Graph
from ..samplers.topology.pairing import identity
from ..samplers.warm_up import warm_up

POOL = 1024  # strings that are prepared at once


def training_records(file: SampleFile) -> int:
    """Training and validation use the first half of a file, and an estimate the rest."""
    return len(file) // 2


def _traces(sampler: Sampler) -> Tensor | float:
    """Return the product of each string's half traces,
    which for a network's tensors is 1, -1 or 0.
    """
    if not sampler.lattice.has_tensors:
        return 1.0
    problem = Problem(sampler.lattice, sampler.beta)
    tracks = tracks_at(sampler.wiring, batch := sampler.batch(), sampler.slots.T.float() * 0)
    values = Matrices(problem, Columns(problem, (), sampler.device), sampler.device).values(tracks)
    return torch.ones_like(batch.sign).scatter_reduce_(0, tracks.owner, values.round(), "prod")


def draw(sampler: Sampler, count: int, stop: Callable[[], bool] = lambda: False) -> Strings:
    strings = []
    signs = []
    for _ in range(-(-count // sampler.chains)):
        sampler.sweep()
        strings.append(sampler.strings().short())
        signs.append(sampler.sign * _traces(sampler))
        if stop():  # a resumed training draws its sets anew
            break
    return concatenate(strings)[:count], torch.cat(signs)[:count]


def alternate(strings: Tensor, sign: Tensor, order: Tensor) -> Strings:
    """Return the strings in this `order`, even and odd in turn. The rarer parity is repeated."""
    even = order[sign[order] >= 0]
    odd = order[sign[order] <= 0]
    if not len(even) or not len(odd):
        raise SettingError("The paper's preset needs samples of both signs. Use a larger beta.")
    place = torch.arange(max(len(even), len(odd)), device=order.device)
    index = torch.stack([even[place % len(even)], odd[place % len(odd)]], 1).flatten()
    return strings[index], sign[index]


@dataclass
class SampleSource:
    """The samples of one beta. Training and validation never share a chain or a record."""

    pilot: Pilot
    training: Sampler | Strings
    validation: Sampler | Strings

    def settle(self, recipe: Recipe, validation: int, stop: Callable[[], bool]) -> None:
        """Draw the validation set, and the training set if it is a fixed one."""
        if recipe.train_samples and isinstance(self.training, Sampler):
            size = recipe.train_samples * self.pilot.cutoff
            limits.check("Training samples times slots", size, 16 * limits.SLOTS, "Use fewer.")
            self.training = draw(self.training, recipe.train_samples, stop)
        held = self.validation
        strings, sign = draw(held, validation, stop) if isinstance(held, Sampler) else held
        strings = strings[:validation].long()
        sign = sign[:validation]
        if recipe.by_epoch and not stop():
            strings, sign = alternate(strings, sign, torch.arange(len(sign), device=sign.device))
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
) -> SampleSource:
    """A short warm-up will do, since training samples never enter an estimate."""
    chains = chains or max(64, min(POOL, (1 << 18) // slots_per_chain(lattice, beta)))
    held = max(32, min(chains // 2, 512))
    sampler = Sampler(
        lattice, beta, chains + held, stream(seed, Purpose.TRAINING, rank, beta), device
    )
    warm_up(sampler, sweeps=12, stop=stop)
    validation = sampler.detach(held, stream(seed, Purpose.VALIDATION, rank, beta))
    order = (draw(sampler, max(pilot_samples, chains), stop)[0] >= 0).sum(1).double()
    return SampleSource(
        Pilot(beta, sampler.cutoff, order.cpu(), sampler.pairing().cpu()), sampler, validation
    )


def from_files(files: Sequence[SampleFile], device: torch.device) -> SampleSource:
    """Read files of one lattice and beta. The last tenth of each one's training part validates."""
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
    graph = Graph(files[0].lattice)
    few = strings[:POOL].long()
    pairing = graph.replay(identity(graph.sites, len(few), few.device), few, 1)[:, :, 0]
    cutoff = max(file.cutoff for file in files)
    pilot = Pilot(files[0].beta, cutoff, (strings >= 0).sum(1).double(), pairing)
    return SampleSource(
        pilot, (strings.to(device), sign.to(device)), (held.to(device), held_sign.to(device))
    )
