"""Memory: a GPU's, counted on `meta`, its growth with the samples, and when it runs out."""

import weakref
from itertools import pairwise
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ncv_torch
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.interface import Options, Setup
from ncv_torch.estimators.network import Network
from ncv_torch.magnets.problem import Problem
from ncv_torch.methods.qmc.rsse_plan import chains_for
from ncv_torch.methods.qmc.weigher import Weigher
from ncv_torch.models import catalog
from ncv_torch.models.wishes import Pilot, Wishes
from ncv_torch.runtime.stopwatch import Stopwatch
from ncv_torch.samplers.batch import Batch
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.sizes import IDLE_BYTES, affordable
from ncv_torch.samplers.warm_up import warm_up

from helpers import assert_agrees


class Peak(TorchDispatchMode):
    """The most bytes that the tensors made within it hold at once."""

    def __init__(self):
        super().__init__()
        self.alive = {}
        self.most = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if id(storage) not in self.alive:
                self.alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.alive.pop, id(storage))
        self.most = max(self.most, sum(self.alive.values()))
        return result


def evaluation_peak(size, beta, kind):
    """Of one slice of a long estimate, with the default model."""
    lattice = ncv_torch.make_lattice(f"triangular:{size}")
    meta = torch.device("meta")
    sampler = Sampler(lattice, beta, 16, 1)
    warm_up(sampler, sweeps=5)
    pilot = Pilot(beta, sampler.cutoff, sampler.order, sampler.pairing())
    config, _ = catalog.plan(lattice, Wishes(kind, False, 2, *[None] * 4, ()), [pilot], None)
    model = catalog.build(lattice, config).eval().to(meta)
    run = mock.Mock(exported=lambda *_: model, config=config, seconds=0, inherited_seconds=0)
    columns = Columns(Problem(lattice, beta), ["susceptibility"], meta)
    job = Weigher(
        Network(Setup(Problem(lattice, beta), columns, Options(run), 1, 0, meta), {}),
        Stopwatch(meta),
    )
    count = min(job.slice, chains_for(job.estimator, 1e9))
    with Peak() as peak:
        numbers = torch.zeros(count, dtype=torch.float64, device=meta)
        strings = numbers.new_zeros(count, sampler.cutoff, dtype=torch.long)
        pairing = strings.new_zeros(2 * lattice.sites, count)
        job.weigh(Batch(numbers, numbers, strings, pairing), sampler.cutoff)
    return peak.most


@pytest.mark.parametrize(
    ("size", "beta", "kind"),
    [
        ("3x1", 10, "loop"),
        ("2x2", 6, "loop"),
        ("3x3", 3, "loop"),
        ("6x6", 1, "loop"),
        ("24x24", 0.2, "loop"),
        ("3x1", 10, "transformer"),
        ("6x6", 1, "transformer"),
    ],
)
def test_an_evaluation_stays_below_four_gigabytes(size, beta, kind):
    assert 1e8 < evaluation_peak(size, beta, kind) < 4e9


@pytest.mark.parametrize("size", [1e3, 1e4, 1e5, 1e6])
def test_ten_times_the_samples_get_chains_that_take_under_a_tenth_more(size):
    def wanted(samples):
        return max(64, 10 * samples**0.5)

    chains = [affordable(wanted, 3 * 10.0**k, size) for k in range(2, 10)]
    held = [IDLE_BYTES + size * x for x in chains]
    assert all(a < b < 1.1 * a for a, b in pairwise(held))
    assert affordable(wanted, 1e9, 0) == wanted(1e9) > chains[-1]


def test_out_of_memory_halves_the_chains_and_the_slices(loop_run, monkeypatch, caplog):
    def within(most, owner, name, size):
        original = getattr(owner, name)

        def guarded(*arguments):
            if size(*arguments) > most:
                raise torch.OutOfMemoryError
            return original(*arguments)

        monkeypatch.setattr(owner, name, guarded)

    within(600, Sampler, "_update", lambda sampler: sampler.chains)
    within(100, Network, "weigh", lambda _, batch, cutoff: len(batch.sign))
    [result] = ncv_torch.measure(loop_run, samples=3000, chains=1000, seed=1).results
    assert result.samples == 3000
    assert result.record.diagnostics[0]["chains"] == 250
    assert "250 chains" in caplog.text
    assert "samples at a time" in caplog.text
    assert_agrees(result["sign"], 2e-3)


def _precision_of_products():
    if hasattr(torch.backends.cuda.matmul, "fp32_precision"):
        return torch.backends.cuda.matmul.fp32_precision
    return "tf32" if torch.backends.cuda.matmul.allow_tf32 else "ieee"  # PyTorch 2.8


def test_the_caller_s_reduced_precision_changes_no_digit(loop_run):
    settings = {"samples": 500, "seed": 1, "observables": "susceptibility"}
    [plain] = ncv_torch.measure(loop_run, **settings).results
    seen = []
    torch.set_float32_matmul_precision("medium")
    hook = torch.nn.modules.module.register_module_forward_hook(
        lambda *_: seen.append(_precision_of_products())
    )
    try:
        with torch.autocast("cpu"):
            [reduced] = ncv_torch.measure(loop_run, **settings).results
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        hook.remove()
        torch.set_float32_matmul_precision("highest")
    assert reduced.observables == plain.observables
    assert set(seen) == {"ieee"}
