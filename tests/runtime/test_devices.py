"""Whole commands on a simulated GPU, and on a real one where there is one."""

import contextlib
import signal

import pytest
import torch

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.interface import Allowance, Options, Setup
from ncv_torch.estimators.loopwise.tuning import TiltPilot
from ncv_torch.magnets.problem import Problem
from ncv_torch.methods.qmc.chain_job import ChainJob
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.tilt import Tilt
from ncv_torch.training.learner import Learner

from helpers import MIXED_FIVE, assert_agrees, at_call
from simulated_cuda import GPU, simulated_cuda

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
TRIANGLE = {"lattice": "triangular:3x1", "beta": 2, "seed": 1}
ALL = ["specific_heat", "susceptibility", "correlation", "structure_factor"]


@pytest.fixture(params=["simulated", pytest.param("real", marks=needs_cuda)])
def gpu(request):
    return simulated_cuda if request.param == "simulated" else contextlib.nullcontext


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.zeros(3),
        lambda x: torch.zeros(3)[x.long()],
        lambda x: torch.cat([x, torch.zeros(3)]),
        lambda x: x.uniform_(generator=torch.Generator()),
        lambda x: x.numpy(),
        lambda x: x.long() @ x.long(),
    ],
)
def test_what_a_gpu_refuses(gpu, fault):
    with gpu(), pytest.raises((RuntimeError, TypeError)):
        fault(torch.zeros(3, device="cuda"))


def test_a_deliberate_mix_of_devices_fails_a_command(gpu, monkeypatch):
    right = Columns.__call__
    monkeypatch.setattr(Columns, "__call__", lambda *arguments: right(*arguments).cpu())
    with gpu(), pytest.raises(RuntimeError, match="device"):
        ncv_torch.measure(**TRIANGLE, samples=500, device="cuda")


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "plain", "observables": ALL},
        {"estimator": "loopwise", "observables": ALL, "lattice": "triangular:3x3", "beta": 0.6},
        {"estimator": "auto", "observables": "susceptibility", "target_error": 1e-4},
        {"estimator": "plain", "field": 5, "beta": 1},
        {"estimator": "loopwise", "field": 1, "spin": 1, "beta": 0.5, "observables": ALL},
    ],
    ids=str,
)
def test_each_kind_of_estimate(gpu, settings):
    with gpu():
        report = ncv_torch.measure(**TRIANGLE | settings, samples=4000, device="cuda")
    [result] = report.results
    assert ("exchange_rates" in result.record.diagnostics[0]) == (settings.get("field") == 5)
    for value in (*result.observables.values(), *result.correlation[:2]):
        assert_agrees(value, 0.2)


@pytest.mark.parametrize("settings", [{}, {"model": "loop"}, {"train_samples": 300}], ids=str)
def test_a_training_moves_between_devices_and_then_estimates(gpu, settings, tmp_path, monkeypatch):
    for step in (3, 6):
        at_call(monkeypatch, Learner, "step", step, lambda _: signal.raise_signal(signal.SIGINT))
    with gpu(), pytest.raises(KeyboardInterrupt):
        ncv_torch.fit(**TRIANGLE, **settings, steps=9, out=tmp_path, device="cuda")
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.fit(out=tmp_path, resume=True, device="cpu")
    with gpu():
        run = ncv_torch.fit(out=tmp_path, resume=True, device="cuda")
        report = ncv_torch.measure(run, samples=3000, observables=ALL, seed=1, device="cuda")
    assert (run.steps, run.finished, report.results[0].estimator) == (9, True, "model")
    assert_agrees(report.results[0]["energy"], 0.02)


@pytest.mark.parametrize("estimator", ["plain", "loopwise"])
def test_an_estimate_moves_between_devices_and_processes(gpu, estimator, tmp_path, monkeypatch):
    settings = TRIANGLE | {"samples": 6000, "chains": 200, "estimator": estimator}
    settings |= {"json": tmp_path / "a.json", "pick_up": True}
    sums = []
    for where in ({"device": "cuda"}, {"device": "cuda"}, {"processes": 2}, {"processes": 1}):
        with (
            monkeypatch.context() as patch,
            (gpu if "device" in where else contextlib.nullcontext)(),
        ):
            at_call(patch, ChainJob, "round", 3, lambda _: signal.raise_signal(signal.SIGINT))
            with pytest.raises(KeyboardInterrupt):
                ncv_torch.measure(**settings, **where)
        [result] = ncv_torch.load_report(settings["json"]).results
        sums.append(result.record.bins.sums["improved"])
    with gpu():
        [result] = ncv_torch.measure(**settings, device="cuda").results
    assert result.samples == 6000
    assert result.record.streams == [f"seed 1, rank {k}" for k in range(5)]
    for earlier in sums[1:]:  # the first went on as the same job
        kept = result.record.bins.sums["improved"][: len(earlier)]
        torch.testing.assert_close(kept, earlier)
    assert_agrees(result["energy"], 0.01)


def test_a_graph_replays_the_eager_sweep_and_is_captured_again_after_a_tilt(gpu):
    with gpu():
        captured, eager = (Sampler(MIXED_FIVE, 1, 64, 1, GPU, tables=False) for _ in range(2))
        eager._may_capture = False
        for tilt in (Tilt(), Tilt(2.4, 0.8, 0.7, 0.6)):
            for sampler in (captured, eager):
                sampler.bias(tilt)
                sampler.sweep(5)
            assert captured._captured is not None
            assert captured.slots.equal(eager.slots)
            assert captured.batch(means=True).sweep_means.equal(eager.batch(means=True).sweep_means)


@pytest.mark.parametrize(
    ("estimator", "shrunk"), [("loopwise", "chains for the sign"), ("auto", "pilot chains at most")]
)
def test_pilots_that_run_out_of_memory_shrink(estimator, shrunk, caplog):
    with simulated_cuda(largest=600_000):
        [result] = ncv_torch.measure(
            **TRIANGLE,
            samples=3e5,
            chains=200,
            target_error=0.004,
            estimator=estimator,
            device="cuda",
        ).results
    assert shrunk in caplog.text
    assert_agrees(result["energy"], 0.005)


def test_the_pilots_of_a_large_lattice_stay_within_the_limits(monkeypatch):
    monkeypatch.setattr("ncv_torch.estimators.loopwise.tuning.warm_up", lambda *_, **__: None)
    problem = Problem(make_lattice("kagome:50x50"), 0.5)
    with simulated_cuda():
        setup = Setup(problem, Columns(problem, (), GPU), Options(), 1, 0, GPU)
        assert 10 < TiltPilot(setup, Allowance(1e9, 3600)).sampler.chains < 500


@pytest.mark.parametrize(
    "settings",
    [
        {"field": 0.5, "direction": "1,0,1", "samples": 2000},
        {"estimator": "loopwise", "samples": 2000},
        {"lattice": "chain:4", "delta": 2, "field": 0.5, "samples": 2000},
        {
            "lattice": "chain:10",
            "field": 0.5,
            "direction": "1,0,1",
            "method": "lanczos",
            "vectors": 8,
        },
    ],
    ids=str,
)
def test_each_kind_of_estimate_with_tensors(gpu, settings):
    flags = TRIANGLE | {"delta": 0.8, "beta": 1, "observables": ALL} | settings
    with gpu():
        [result] = ncv_torch.measure(**flags, device="cuda").results
    for value in (result["energy"], result["susceptibility"], result.correlation[0]):
        assert_agrees(value, 0.05)
