"""What can be shown of the GPU path without a GPU, and the same on one where there is."""

from unittest import mock

import pytest
import torch
from torch._subclasses.fake_tensor import unset_fake_temporarily

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.analysis.tally import Tally
from ncv_torch.benchmarks.launches import count_launches
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.interface import Options, Setup
from ncv_torch.estimators.network import Network
from ncv_torch.lattices.problem import Problem
from ncv_torch.models import catalog
from ncv_torch.models.config import LoopConfig, Recipe, TransformerConfig
from ncv_torch.samplers.augmentation import augment
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.streams import make_generator
from ncv_torch.samplers.tables import lookup_for
from ncv_torch.samplers.tilt import Tilt
from ncv_torch.training.learner import Learner

from fake_cuda import fake_cuda
from helpers import MIXED_FIVE, MIXED_TRIANGLE, assert_agrees

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
CONFIGS = {
    "loop": LoopConfig(4, 16, 1, True),
    "transformer": TransformerConfig((0.2,), 0, 24),
    "paper": TransformerConfig((0.2,), 1, 24, dropout=0.1, separate=True, priors=False),
}


@pytest.fixture(params=["meta", "fake cuda", pytest.param("cuda", marks=needs_cuda)])
def device(request, monkeypatch):
    """`meta` raises on any read-back, and fake tensors on any mix of devices."""
    if request.param != "fake cuda":
        yield torch.device(request.param)
        return
    for lattice in (MIXED_TRIANGLE, MIXED_FIVE):
        lookup_for(lattice)  # which is made on the host, and kept
    with fake_cuda():
        yield torch.device("cuda:0")


@pytest.mark.parametrize("mix", [torch.add, lambda ours, other: ours[other.long()]])
def test_fake_tensors_catch_a_mix_of_devices(mix):
    with fake_cuda(), pytest.raises(RuntimeError, match="device"):
        mix(torch.zeros(3, device="cuda"), torch.zeros(3))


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
def test_a_training_step_and_an_evaluation_stay_on_their_device(device, name, monkeypatch):
    sampler, generator = Sampler(MIXED_TRIANGLE, 0.2, 8, 1, device), make_generator(1, device)
    sampler.sweep()
    with unset_fake_temporarily():
        model = catalog.build(MIXED_TRIANGLE, CONFIGS[name])
        columns = Columns(
            Problem(MIXED_TRIANGLE, 0.2), ["susceptibility", "correlation"], torch.device("cpu")
        )
    model.to(device)

    def zero_gradients(loss):
        for parameter in model.parameters():
            parameter.grad = torch.zeros_like(parameter)

    if not torch.is_grad_enabled():  # with fake tensors; `meta` runs the true backward pass
        monkeypatch.setattr(torch.Tensor, "backward", zero_gradients)
    recipe = Recipe(8, 1e-3, alpha=0.9)
    objective = catalog.objective_for(model, recipe)
    strings = augment(sampler.strings(), torch.arange(3, device=device)[None], generator)
    [batch] = objective.batches(strings, sampler.sign, 8)
    losses = Learner(objective, recipe).step(batch, 0.2, 0.5, lambda gradients: None)
    assert losses["total"].device.type == device.type

    vars(columns).update({k: x.to(device) for k, x in vars(columns).items() if torch.is_tensor(x)})
    run = mock.Mock(exported=lambda *_: model.eval(), seconds=0, inherited_seconds=0)
    run.config = CONFIGS[name]
    setup = Setup(Problem(MIXED_TRIANGLE, 0.2), columns, Options(run, rotations=2), 1, 0, device)
    network, tally = Network(setup, {}), Tally(8, device)
    samples = network.weigh(network.sampling.look(sampler), sampler.cutoff)
    tally.calibrate(samples, "joint", samples, sampler.order)
    improved = tally.add(samples, sampler.order, torch.arange(8, device=device))
    assert improved.shape == (8, columns.count) and improved.device.type == device.type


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
    assert tried.slots.equal(eager.slots) and caplog.text.count("no graphs here") == 1


@needs_cuda
@pytest.mark.parametrize("name", ["triangular:2x2", "triangular:6x6"])
def test_the_cuda_graph_replays_the_eager_sweep(name):
    captured, eager = (Sampler(make_lattice(name), 1, 256, 1, "cuda") for _ in range(2))
    eager._may_capture = False
    for sampler in (captured, eager):
        sampler.sweep(6)
    assert captured._captured is not None
    assert captured.slots.equal(eager.slots) and captured.pairing().equal(eager.pairing())


@needs_cuda
@pytest.mark.parametrize("model", ["transformer", "loop"])
def test_both_commands_on_a_gpu(model, tmp_path):
    run = ncv_torch.fit(
        lattice="triangular:3x3",
        beta=1,
        model=model,
        steps=200,
        seed=1,
        device="cuda",
        out=tmp_path,
    )
    [result] = ncv_torch.measure(run, samples=1e5, seed=1, device="cuda").results
    assert_agrees(result["sign"], 2e-3)
    assert_agrees(result["energy"], 1e-2)
