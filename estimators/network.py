"""The control variates of a trained network."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..analysis import coefficients
from ..analysis.layout import SIGN
from ..analysis.tally import Tally
from ..analysis.uncertainty import UNSEEN
from ..analysis.weighted import Controls, Weighted
from ..models import catalog
from ..models.config import LoopConfig
from ..models.interface import Model
from ..models.loop.plan import window_for
from ..samplers.batch import Batch
from ..samplers.streams import Purpose, make_generator
from ..samplers.topology.pairing import rotate
from ..samplers.warm_up import warm_up
from .columns import Columns
from .interface import Allowance, Choices, Estimator, Sampling, Setup
from .plain import Plain, plain_because
from .wilson.columns import WilsonColumns

PAIRS_A_SAMPLE = 8  # each costs one more evaluation of the model
STRAY_MASS_WORK = 3e7  # the most cost times length for which a model's stray mass is drawn
BY_CHANCE = 40  # samples' worth past the longest one, which the true weight never has
STRAY_MASS_DRAWS = (16, 64, 64)  # one lucky string can fake an excess, so each must confirm it


class Network(Estimator):
    """A model's controls, averaged over evenly spaced rotations of each string."""

    name = "model"

    @classmethod
    def prepare(cls, setup: Setup, allowance: Allowance | None) -> Choices:
        problem = setup.problem
        run = setup.options.run
        if run is None or not (problem.lattice.frustrated and catalog.takes(problem, run.model)):
            return Plain.prepare(setup, allowance)
        if not catalog.serves(run.config, problem.beta):
            return Plain.prepare(setup, allowance) | plain_because(
                "The transformer was trained too far from this beta, so no model is used here. "
                "Train across the range, or use --model loop."
            )
        if not run.takes_other_windows or setup.options.window or allowance is None:
            return {"estimator": cls.name}
        assert isinstance(run.config, LoopConfig)
        window = run.config.window
        trained_here = problem.lattice.same_model(run.lattice)
        if not (trained_here and min(run.betas) <= problem.beta <= max(run.betas)):
            sampler = setup.sampler(setup.pilots(512), Purpose.PILOT)
            warm_up(sampler, sweeps=4)
            if (wide := window_for(sampler.order.cpu(), window)) > window:
                batch = sampler.batch()
                options = replace(setup.options, rotations=1)
                bare = replace(setup, columns=Columns(problem, (), setup.device), options=options)
                narrow_left, wide_left = (
                    cls(bare, {"window": x})._variance(batch, sampler.cutoff)
                    for x in (window, wide)
                )
                window = wide if wide_left < narrow_left else window
        return {"estimator": cls.name, "window": window}

    def __init__(self, setup: Setup, choices: Choices) -> None:
        super().__init__(setup, choices)
        options = setup.options
        columns = setup.columns
        assert options.run is not None
        window = choices.get("window", options.window)
        self.model: Model = options.run.exported(setup.device, setup.problem.lattice, window)
        self.sampling = Sampling(options.thin, strings=True, pairing=columns.needs_pairing)
        self.wilson: WilsonColumns | None = None
        if setup.problem.lattice.has_tensors:
            self.wilson = WilsonColumns(setup, self.generator)
            self.sampling = Sampling(options.thin, strings=True, means=False)
        self.pairs = min(columns.orbits, PAIRS_A_SAMPLE) if self.model.improves_pairs else 0
        self.cost = 2e-8 * self.model.cost * (options.rotations + self.pairs + bool(self.pairs))
        self.memory = self.model.memory // 4  # it works in chunks, but replays the batch whole
        steps = window or getattr(options.run.config, "window", 0)
        self.footprint = steps * (24 * setup.problem.lattice.sites + 300)
        self.regression = options.fit
        self.training_seconds = options.run.inherited_seconds + options.run.seconds

    @torch.no_grad()
    def weigh(self, batch: Batch, cutoff: int) -> Weighted:
        assert batch.strings is not None
        setup = self.setup
        rotations = self.setup.options.rotations
        columns = (
            self.wilson(batch).scaled(batch.sign.new_zeros(()))[0]
            if self.wilson
            else setup.columns(batch)
        )
        by_length = batch.order.argsort()  # so that a model's chunks hold little padding
        strings = batch.strings[by_length]
        sign = batch.sign[by_length]
        back = by_length.argsort()
        turns = [strings] + [
            rotate(strings, torch.full_like(sign, turn / rotations)) for turn in range(1, rotations)
        ]
        results = [
            self.model.controls(turn, sign, setup.problem.beta, cutoff, setup.columns.needs_pairing)
            for turn in turns
        ]
        pairs = self._pairs(batch, columns, self.pairs) if self.pairs else None
        values, scales = (torch.stack(part) for part in zip(*results, strict=True))
        scale = scales.amax(0)
        mean = (values * (scales - scale).exp()[..., None]).mean(0)
        controls = Controls(mean[back], scale[back], pairs)
        return Weighted(columns, controls, sweep_means=batch.sweep_means)

    def _variance(self, batch: Batch, cutoff: int) -> float:
        """Return the variance of the sign that the controls leave."""
        samples = self.weigh(batch, cutoff)
        optimal = coefficients.calibrate(samples.columns, samples.controls)
        return float(optimal.improve(samples.columns, samples.controls)[:, SIGN].var())

    def _pairs(self, batch: Batch, columns: Tensor, count: int) -> Tensor:
        """Measure one random pair from each of `count` orbits in each sample."""
        assert batch.strings is not None
        orbits = self.setup.columns.orbits
        device = columns.device
        uniform = torch.rand(
            count + 1, len(columns), generator=self.generator, device=device, dtype=torch.float64
        )
        chosen = (
            (uniform[0] * orbits).long() + torch.arange(count, device=device)[:, None]
        ) % orbits
        pairs = self.setup.columns.draw_pairs(chosen, uniform[1:])
        values = self.model.pair_values(batch.strings, batch.sign, pairs)
        raw = columns[:, self.setup.columns.scalars :]
        return raw - torch.zeros_like(raw).scatter_(1, chosen.T, values.T * (orbits / count))

    @torch.no_grad()
    def diagnostics(self, tally: Tally, cutoff: int) -> dict[str, Any]:
        bins = tally.bins
        longest = int(tally.longest)
        found = tally.tail.summary()
        if self.model.cost * longest < STRAY_MASS_WORK:
            generator = make_generator(self.setup.stream(Purpose.STRAY_MASS), self.setup.device)
            samples = float(bins.count.sum())
            beta = self.setup.problem.beta
            mass = math.inf
            excess = math.inf
            mismatch = _mismatch(tally)
            for count in STRAY_MASS_DRAWS:
                if excess > 0:
                    draws = tally.typical.new_empty(longest + 1, count).uniform_(
                        generator=generator
                    )
                    mass = float(self.model.stray_mass(beta, longest, cutoff, draws).max())
                    excess = max(mass * mismatch - UNSEEN / samples, mass - BY_CHANCE / samples, 0)
            variance = 1 - float(bins.sums["raw"][:, SIGN].sum() / samples) ** 2
            found |= {"stray_mass": mass, "stray_bias": excess * variance / 2}
        return found


def _mismatch(tally: Tally) -> float:
    """Return how far, from 0 to 1, q is off |W| on the longest probes.

    The mass past the longest sample is partly the run's luck, and shifts nothing where q is right.
    """
    if tally.bins.probes is None:
        return 1.0
    long_ones = tally.bins.probes.values["improved"][::2, SIGN]
    return min(float((long_ones[len(long_ones) // 2 :] - tally.typical).square().mean().sqrt()), 1)
