"""One rank's estimate at one beta, and how Markov chains supply it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from ncv_torch import limits
from ncv_torch.estimators.columns import SIGN, Columns
from ncv_torch.estimators.controls import (
    ControlVariate,
    Model,
    ModelControls,
    pair_evaluations,
    sweep_average,
)
from ncv_torch.estimators.monitor import ChainMonitor
from ncv_torch.estimators.tally import Tally, bin_count
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.samplers.batch import Batch
from ncv_torch.samplers.rsse import Sampler, slots_per_chain
from ncv_torch.samplers.streams import Purpose, make_generator, stream
from ncv_torch.samplers.warm_up import warm_up
from ncv_torch.topology.graph import CHANNELS
from ncv_torch.workflows.results import Record
from ncv_torch.workflows.runtime import synchronize
from ncv_torch.workflows.settings import MeasureSettings

STRAY_MASS_WORK = 3e7  # the most cost times length for which a model's stray mass is drawn
STRAY_MASS_DRAWS = (16, 64, 64)  # one lucky string can fake an excess, so each must confirm it


@dataclass(frozen=True)
class Task:
    settings: MeasureSettings
    lattice: Lattice
    beta: float
    columns: Columns
    model: Model | None
    seed: int
    rank: int
    device: torch.device

    def stream(self, purpose: Purpose) -> int:
        return stream(self.seed, purpose, self.rank, self.beta)

    @property
    def seconds_a_sample(self) -> float:
        """A rough figure that does not depend on the machine, so that a seed gives one result."""
        seconds = 1e-7 * slots_per_chain(self.lattice, self.beta) * self.settings.thin
        seconds += 2e-9 * self.lattice.sites**2 * bool(self.columns.orbits)
        if self.model is not None:
            pairs = pair_evaluations(self.model, self.columns)
            seconds += 2e-8 * self.model.cost * (self.settings.rotations + pairs + bool(pairs))
        return seconds if self.device.type == "cpu" else seconds / 100

    def chains_for(self, samples: float) -> int:
        """Many chains share the cost of launching operators, but each pays for its own warm-up."""
        balance, most = (200, 1 << 14) if self.device.type == "cpu" else (20_000, 1 << 18)
        fits = (
            limits.SLOTS // 8 // max(slots_per_chain(self.lattice, self.beta), self.columns.count)
        )
        prompt = 1 / self.seconds_a_sample  # a round should take a second at most
        best = max(64, min(math.sqrt(balance * samples), samples / 8, most, fits, prompt))
        return self.settings.chains or int(min(best, max(samples, 1)))


class Job:
    """What chains and sample files share: the control variate and the clocks."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.seconds = {"sampling": 0.0, "model": 0.0}
        self.generator = make_generator(task.stream(Purpose.EVALUATION), task.device)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        synchronize(self.task.device)
        self.seconds[name if self.task.model is not None else "sampling"] += (
            time.monotonic() - start
        )

    def variate(self, cutoff: int) -> ControlVariate:
        task = self.task
        if task.model is None:
            return sweep_average
        return ModelControls(
            task.model, task.columns, task.beta, cutoff, task.settings.rotations, self.generator
        )

    @torch.no_grad()
    def tail_diagnostics(self, tally: Tally, cutoff: int) -> dict[str, Any]:
        model, longest, bins = self.task.model, int(tally.longest), tally.bins
        if model is None:
            return {}
        found = tally.tail.summary()
        if model.cost * longest < STRAY_MASS_WORK:
            generator = make_generator(self.task.stream(Purpose.STRAY_MASS), tally.device)
            # Any model has about one sample's worth out there. The rest shifts the sign.
            samples = float(bins.count.sum())
            mass, allowed = math.inf, 10 / samples
            for count in STRAY_MASS_DRAWS:
                if mass > allowed:
                    draws = bins.count.new_empty(longest + 1, count).uniform_(generator=generator)
                    with self.timed("model"), torch.jit.optimized_execution(False):
                        mass = float(model.stray_mass(self.task.beta, longest, cutoff, draws).max())
            variance = 1 - float(bins.sums["raw"][:, SIGN].sum() / samples) ** 2
            found |= {"stray_mass": mass, "stray_bias": max(mass - allowed, 0.0) * variance / 2}
        return found


class ChainJob(Job):
    def __init__(self, task: Task, chains: int, bins: int | None = None) -> None:
        super().__init__(task)
        self.chains, self.samples = chains, 0
        self.tally = Tally(task.columns, bins or min(chains, bin_count(task.columns)), task.device)
        self.monitor = ChainMonitor(["order", "sign", "improved_sign"], chains, task.device)
        self.bin = torch.arange(chains, device=task.device) % len(self.tally.bins.count)
        self.channels = torch.zeros(2, 3, dtype=torch.long, device=task.device)
        self.reached_cutoff = torch.zeros((), dtype=torch.bool, device=task.device)
        self.warm: dict[str, Any] = {}
        self.sampler: Sampler

    def _sampler(self, chains: int) -> Sampler:
        task = self.task
        return Sampler(task.lattice, task.beta, chains, task.stream(Purpose.TEST), task.device)

    def _next(self, sampler: Sampler) -> Batch:
        with self.timed("sampling"):
            sampler.sweep(self.task.settings.thin)
            return sampler.batch(
                self.task.model is not None, self.task.columns.needs_pairing, means=True
            )

    def prepare(self, samples: float, stop: Callable[[], bool], deadline: float = math.inf) -> None:
        """Warm up, and fit the coefficients on extra chains that are then dropped."""
        task, settings = self.task, self.task.settings
        wanted = int(
            min(max(samples / 50, 2000), max(samples / 2, 500), 20_000, 2e7 / task.columns.count)
        )
        extra = min(max(wanted // 4, 64), max(self.chains, 128))
        with self.timed("sampling"):
            self.sampler = self._sampler(self.chains + extra)
            if (settings.cutoff or 0) > self.sampler.cutoff:
                limits.check(
                    "Chains times slots",
                    self.sampler.chains * (settings.cutoff or 0),
                    limits.SLOTS,
                    "Use fewer --chains.",
                )
                self.sampler.grow(settings.cutoff or 0)
            warmed = warm_up(
                self.sampler,
                1e10
                if settings.samples is None and (settings.minutes or settings.target_error)
                else samples,
                settings.warm_up,
                stop,
                deadline,
            )
            apart = self.sampler.detach(extra, task.stream(Purpose.COEFFICIENTS))
        batches = [self._next(apart) for _ in range(-(-wanted // extra))]
        with self.timed("model"):
            self.tally.calibrate(batches, self.variate(apart.cutoff), settings.fit)
        self.sampler.sweeps += apart.sweeps
        self.warm = {
            "warm_up": warmed.sweeps,
            "relaxation": warmed.relaxation,
            "relaxed": warmed.complete,
        }

    def round(self, most: float = math.inf) -> None:
        """One more sample from every chain, or from the first `most`."""
        batch = self._next(self.sampler)
        self.channels += self.sampler.channel_counts()
        self.reached_cutoff |= self.sampler.reached_cutoff()
        count = int(min(most, self.chains))
        with self.timed("model"):
            improved = self.tally.add(
                batch.first(count), self.variate(self.sampler.cutoff), self.bin[:count]
            )
        if count == self.chains:
            self.monitor.add(torch.stack([batch.order, batch.sign, improved[:, SIGN]]))
        self.samples += count

    def record(self) -> Record:
        cutoff = self.sampler.cutoff
        proposed, accepted = self.channels.double().cpu()
        diagnostics = {
            "chains": self.chains,
            "cutoff": cutoff,
            "reached_cutoff": bool(self.reached_cutoff),
            "proposed": dict(zip(CHANNELS, (proposed / proposed.sum()).tolist(), strict=True)),
            "acceptance": dict(
                zip(CHANNELS, (accepted / proposed.clamp(min=1)).tolist(), strict=True)
            ),
        }
        diagnostics |= (
            self.warm | self.monitor.summary() | self.tail_diagnostics(self.tally, cutoff)
        )
        name = f"seed {self.task.seed}, rank {self.task.rank}"
        return Record(
            self.task.beta,
            self.tally.result(),
            self.sampler.sweeps,
            dict(self.seconds),
            [name],
            [diagnostics],
        )

    def state_dict(self) -> dict[str, Any]:
        tensors = {
            "tally": self.tally.state_dict(),
            "monitor": vars(self.monitor),
            "job": {
                k: getattr(self, k)
                for k in ("samples", "seconds", "channels", "reached_cutoff", "warm")
            },
        }
        return {
            "chains": self.chains,
            "sampler": self.sampler.state_dict(),
            "random": self.generator.get_state(),
            "tensors": tree_map_only(torch.Tensor, torch.Tensor.cpu, tensors),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sampler = self._sampler(1)
        self.sampler.load_state_dict(state["sampler"])
        self.generator.set_state(state["random"])
        tensors = tree_map_only(torch.Tensor, lambda x: x.to(self.task.device), state["tensors"])
        self.tally.load_state_dict(tensors["tally"])
        vars(self.monitor).update(tensors["monitor"])
        vars(self).update(tensors["job"])
