"""Single steps on the `meta` device, which holds no values and so allows no read-back."""

from unittest import mock

import pytest
import torch

from ncv_torch import make_lattice
from ncv_torch.analysis.tally import Tally
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.interface import Options, Setup
from ncv_torch.estimators.network import Network
from ncv_torch.magnets.problem import Problem
from ncv_torch.models import catalog
from ncv_torch.models.config import LoopConfig, Recipe, TransformerConfig
from ncv_torch.samplers.augmentation import augment
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.streams import make_generator
from ncv_torch.samplers.tilt import Tilt
from ncv_torch.tools.benchmarks.launches import count_launches
from ncv_torch.training.learner import Learner

from helpers import MIXED_FIVE, MIXED_TRIANGLE

CONFIGS = {
    "loop": LoopConfig(4, 16, 1, True),
    "transformer": TransformerConfig((0.2,), 0, 24),
    "paper": TransformerConfig((0.2,), 1, 24, dropout=0.1, separate=True, priors=False),
}


@pytest.fixture
def device():
    return torch.device("meta")


@pytest.mark.parametrize(
    "lattice", [MIXED_TRIANGLE, MIXED_FIVE, make_lattice("triangular:6x3")], ids=lambda x: x.name
)
def test_a_sweep_stays_on_its_device(device, lattice):
    sampler = Sampler(lattice, 0.01, 8, 1, device, tilt=Tilt(2.1, 0.9, 0.8, 0.7))
    sampler.sweep()
    batch = sampler.batch(strings=True, pairing=True, means=True)
    assert {x.device.type for x in vars(batch).values() if x is not None} == {device.type}
    assert batch.strings.shape == (8, sampler.cutoff)


@pytest.mark.parametrize("name", CONFIGS)
def test_a_training_step_and_an_evaluation_stay_on_their_device(device, name):
    sampler = Sampler(MIXED_TRIANGLE, 0.2, 8, 1, device)
    generator = make_generator(1, device)
    sampler.sweep()
    model = catalog.build(MIXED_TRIANGLE, CONFIGS[name]).to(device)
    columns = Columns(Problem(MIXED_TRIANGLE, 0.2), ["susceptibility", "correlation"], device)
    recipe = Recipe(8, 1e-3, alpha=0.9)
    objective = catalog.objective_for(model, recipe)
    strings = augment(sampler.strings(), torch.arange(3, device=device)[None], generator)
    [batch] = objective.batches(strings, sampler.sign, 8)
    losses = Learner(objective, recipe).step(batch, 0.2, 0.5, lambda gradients: None)
    assert losses["total"].device.type == device.type

    run = mock.Mock(exported=lambda *_: model.eval(), seconds=0, inherited_seconds=0)
    run.config = CONFIGS[name]
    setup = Setup(Problem(MIXED_TRIANGLE, 0.2), columns, Options(run, rotations=2), 1, 0, device)
    network = Network(setup, {})
    tally = Tally(8, device)
    samples = network.weigh(network.sampling.look(sampler), sampler.cutoff)
    tally.calibrate(samples, "joint", samples, sampler.order)
    improved = tally.add(samples, sampler.order, torch.arange(8, device=device))
    assert improved.shape == (8, columns.count)
    assert improved.device.type == device.type


@pytest.mark.parametrize("name", ["triangular:3x1", "triangular:6x3"])
def test_launches_do_not_depend_on_the_number_of_chains(name):
    few, many = (
        count_launches(Sampler(make_lattice(name), 0.01, chains, 1, "meta").sweep)
        for chains in (4, 50_000)
    )
    assert few == many > 100


def test_a_failed_capture_falls_back_to_eager_sweeps(monkeypatch, caplog):
    def refuse():
        raise RuntimeError("no graphs here")

    monkeypatch.setattr(torch.cuda, "CUDAGraph", refuse)
    tried, eager = (Sampler(MIXED_FIVE, 2, 32, 1) for _ in range(2))
    tried._may_capture = True
    for sampler in (tried, eager):
        sampler.sweep(3)
    assert tried.slots.equal(eager.slots)
    assert caplog.text.count("no graphs here") == 1
