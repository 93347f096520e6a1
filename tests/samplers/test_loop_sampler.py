"""The loop sampler, for magnets with no sign."""

import signal

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ncv_torch
from ncv_torch import Lattice, UserError
from ncv_torch.methods.qmc.chain_job import ChainJob
from ncv_torch.samplers.loop.cycles import label_cycles
from ncv_torch.samplers.loop.proposals import alias_table
from ncv_torch.samplers.warm_up import relaxation_time

from helpers import assert_agrees, at_call, codes
from simulated_cuda import simulated_cuda

EVERYTHING = ["specific_heat", "susceptibility", "correlation", "structure_factor"]
# Two antiferromagnetic bonds on each cycle, so that it has no sign.
BOTH_SIGNS = Lattice(
    "both signs", 6, [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 2)],
    [1, 0.6, -1.4, -0.8, 1.2, -0.3, 0.7],
)  # fmt: skip


@given(st.integers(1, 3000), st.integers(0, 2**32), st.booleans())
def test_cycles_are_those_of_a_plain_walk(size, seed, one_cycle):
    following = torch.randperm(size, generator=torch.Generator().manual_seed(seed))
    following = torch.arange(size).roll(1) if one_cycle else following
    labels, bound = label_cycles(following.int())
    left = set(range(size))
    onward = following.tolist()
    cycles = 0
    while left:
        node = min(left)
        cycles = cycles + 1
        while node in left:
            left.remove(node)
            node = onward[node]
    assert labels[following].equal(labels)
    assert len(labels.unique()) == cycles
    assert labels.max() < bound


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=30))
def test_an_alias_table_gives_its_weights(weights):
    found = [0.0] * len(weights)
    for entry, (threshold, alias) in enumerate(zip(*alias_table(weights), strict=True)):
        found[entry] += min(threshold, 1)
        found[alias] += 1 - min(threshold, 1)
    assert found == pytest.approx([x * len(weights) / sum(weights) for x in weights], abs=1e-9)


@pytest.mark.parametrize(
    "physics",
    [
        {"lattice": "square:4x2", "beta": 3},
        {"lattice": BOTH_SIGNS, "beta": 2},
        {"lattice": BOTH_SIGNS, "beta": 1.5, "spin": 1, "field": 0.7},
        {"lattice": "chain:4", "beta": 1, "spin": 2.5},
        {"lattice": "chain:8", "beta": 3, "field": 1.3},
        {"lattice": "chain:8", "beta": 0.01},
    ],
    ids=str,
)
def test_it_agrees_with_diagonalization(physics):
    [result] = ncv_torch.measure(
        **physics, sampler="loop", samples=3e4, observables=EVERYTHING, seed=1
    ).results
    assert not codes(result)
    assert result["sign"].mean == 1
    for name in ("energy", "susceptibility"):
        assert_agrees(result[name], 0.03 * abs(result[name].exact) + (physics["beta"] < 0.1) / 20)
    assert_agrees(result["specific_heat"], 0.4)
    for value in (*result.correlation[:3], *result.structure_factor[:2]):
        assert_agrees(value, 0.03 * abs(value.exact) + 0.03)


def test_the_controls_pay_and_it_is_the_default_with_the_old_keys():
    settings = {
        "lattice": "chain:12",
        "beta": 6,
        "samples": 1e4,
        "observables": "susceptibility",
        "seed": 1,
    }
    [loop], [rsse] = (ncv_torch.measure(**settings, sampler=x).results for x in (None, "rsse"))
    ours, theirs = (x.record.diagnostics[0] for x in (loop, rsse))
    assert (ours["sampler"], theirs["sampler"], loop.estimator) == ("loop", "rsse", "plain")
    assert ours.keys() >= theirs.keys()
    assert loop["energy"].variance_reduction > 4
    assert_agrees(loop["energy"], rsse["energy"].error)


@pytest.mark.parametrize(
    "physics", [{"lattice": "square:4x2", "beta": 3}, {"lattice": BOTH_SIGNS, "beta": 2, "spin": 1}]
)
def test_operators_between_two_loops_balance_the_rate_within_one(physics):
    """Without that control these gain 3.4 and 2.1."""
    [result] = ncv_torch.measure(**physics, samples=2e4, seed=1).results
    assert result["energy"].variance_reduction > 6
    assert_agrees(result["energy"], 0.002)


def test_a_gap_that_no_sample_crosses_is_in_the_error():
    for seed in range(4):
        [result] = ncv_torch.measure(
            lattice="chain:2", beta=10, samples=3000, seed=seed, observables="specific_heat"
        ).results
        assert_agrees(result["energy"], 0.002)
        assert_agrees(result["specific_heat"], 0.2)


@pytest.mark.parametrize(
    ("physics", "cause"),
    [
        ({"lattice": "triangular:3x3"}, "frustrated"),
        ({"lattice": "chain:8", "field": 5}, "no longer flip"),
    ],
)
def test_what_it_would_get_wrong_is_refused(physics, cause):
    with pytest.raises(UserError, match=cause):
        ncv_torch.measure(**physics, beta=1, sampler="loop")


def test_it_goes_past_the_limits_of_rsse():
    settings = {"lattice": "chain:10000", "beta": 1, "samples": 200, "seed": 1}
    with pytest.raises(UserError, match="RSSE takes no more"):
        ncv_torch.measure(**settings, sampler="rsse")
    ring = ncv_torch.exact_values(ncv_torch.make_lattice("chain:12"), 1).energy
    assert_agrees(ncv_torch.measure(**settings).results[0]["energy"], 5e-4, ring)


def test_it_resumes_to_the_same_result_and_runs_on_the_simulated_gpu(tmp_path, monkeypatch):
    settings = {
        "lattice": BOTH_SIGNS,
        "spin": 1,
        "beta": 1,
        "samples": 4000,
        "chains": 100,
        "seed": 1,
    }
    settings |= {"observables": EVERYTHING}
    [through] = ncv_torch.measure(**settings, processes=2).results
    at_call(monkeypatch, ChainJob, "round", 4, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(**settings, processes=2, json=tmp_path / "a.json")
    again = {"processes": 2, "json": tmp_path / "a.json", "resume": True}
    [resumed] = ncv_torch.measure(**settings, **again).results
    assert resumed.observables == through.observables
    with simulated_cuda():
        [result] = ncv_torch.measure(**settings, field=0.5, device="cuda").results
    assert_agrees(result["magnetization"], 0.01)


def test_the_rounding_of_a_frozen_moment_is_no_slow_relaxation():
    """A cold ferrimagnet has one value of M^2, which each chain rounds in its own way."""
    frozen = (1 / 9 + 1.4e-17 * torch.arange(91, dtype=torch.float64)).expand(20, -1)
    assert relaxation_time(frozen) == 0.5
    assert relaxation_time(frozen + 1e-6 * torch.arange(91)) > 99
