import signal

import numpy as np
import pytest

import ncv_torch
from ncv_torch import Lattice, estimate, make_lattice
from ncv_torch.analysis.extrapolation import extrapolated
from ncv_torch.magnets.frustration import unsatisfied
from ncv_torch.methods.continuation import frustration_of, lambdas_of, with_lambda
from ncv_torch.methods.qmc.method import MonteCarlo

from helpers import assert_agrees, at_call, codes, finish, start

RING = {"lattice": "chain:10", "j2": 0.1, "temperature": 0.3, "seed": 1}
ALL = ["specific_heat", "susceptibility", "correlation"]


def zigzag(weak):
    bonds = [(k, (k + step) % 12) for step in (1, 2) for k in range(12)]
    return Lattice("zigzag", 12, bonds, [weak] * 12 + [1] * 12)


def test_the_frustrating_bonds_are_found():
    square = make_lattice("square:6x6", j2=0.1)
    assert (unsatisfied(square) == (np.array(square.couplings) == 0.1)).all()
    assert frustration_of(square).strength == pytest.approx(0.1)
    # Of the two equal bonds of a zigzag between chains, only one frustrates.
    assert unsatisfied(zigzag(0.2)).reshape(2, 12).sum(1).tolist() == [6, 0]
    for lattice in (square, zigzag(0.2), zigzag(-0.2), make_lattice("kagome:2x2")):
        assert lattice.frustrated
        assert not any(with_lambda(lattice, x).frustrated for x in lambdas_of(lattice))


def test_the_error_of_an_extrapolation_covers_what_a_parabola_misses():
    places = -np.array([0.45, 0.4, 0.3, 0.15, 0.05, 0])
    noise = np.full((100, 6), 1e-4)
    values = np.random.default_rng(0).normal(np.tanh(2 * places + 0.3) + 2, noise)
    mean, error = extrapolated(places, values, noise, 0.2, np.ones(100))
    truth = np.tanh(0.7) + 2
    parabola = np.polyval(np.polyfit(places, values.mean(0), 2), 0.2)
    assert (abs(mean - truth) < 2.5 * error).all()
    assert error.max() < abs(parabola - truth) / 2


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"lattice": "chain:6", "spin": 1, "temperature": 0.7},
        {"field": 0.3},
        {"lattice": zigzag(-0.2), "j2": 0},
    ],
    ids=["ring", "spins 1", "field", "zigzag"],
)
def test_it_agrees_with_diagonalization(changes):
    flags = RING | changes | {"observables": ALL}
    [found] = ncv_torch.measure(**flags, method="continuation", samples=200_000).results
    [exact] = ncv_torch.measure(**flags, method="exact").results
    assert found.method == "continuation"
    assert found["sign"].mean is None
    names = ["energy", "susceptibility"]
    if "field" in changes:
        names.append("magnetization")
    for name in names:
        assert_agrees(found[name], 0.06 * abs(exact[name].mean), exact[name].mean)
    assert_agrees(found.correlation[1], 0.1, exact.correlation[1].mean)
    assert "bonds frustrate the magnet" in found.record.notes[0]


def test_strong_frustration_is_withheld():
    flags = RING | {"lattice": "triangular:3x3", "j2": 0}
    [result] = ncv_torch.measure(**flags, method="continuation", samples=1000).results
    assert result["energy"].mean is None
    assert "too_frustrated" in codes(result)


def test_no_extrapolation_crosses_an_ordering_temperature():
    flags = {"lattice": "cubic:4x4x4", "j2": 0.05, "temperature": [3, 0.9, 0.3], "seed": 1}
    hot, near, cold = ncv_torch.measure(**flags, method="continuation", samples=2000).results
    assert near["energy"].mean is None
    assert "may_order" in codes(near)
    assert cold["energy"].mean < hot["energy"].mean < 0


def test_a_magnet_with_no_sign_is_sampled_as_it_is():
    flags = RING | {"j2": -0.3}
    [found] = ncv_torch.measure(**flags, method="continuation", samples=10_000).results
    [exact] = ncv_torch.measure(**flags, method="exact").results
    assert_agrees(found["energy"], 0.002, exact["energy"].mean)


def test_a_target_error_is_about_reached():
    [found] = ncv_torch.measure(**RING, method="continuation", target_error=0.004).results
    assert 0.001 < found["energy"].error < 0.006


def test_a_stopped_run_goes_on_to_the_same_result(tmp_path, monkeypatch):
    words = ["--lattice", "chain:10", "--j2", "0.15", "--beta", "3", "--method", "continuation"]
    words += ["--samples", "3000", "--seed", "1", "--processes", "1", "--json"]
    assert estimate.main([*words, str(tmp_path / "whole.json")]) == 0
    at_call(monkeypatch, MonteCarlo, "run", 4, lambda _: signal.raise_signal(signal.SIGTERM))
    estimate.main([*words, str(tmp_path / "cut.json")])
    assert (tmp_path / "cut.json.checkpoint").exists()
    assert estimate.main([*words, str(tmp_path / "cut.json"), "--resume"]) == 0
    whole, cut = (ncv_torch.load_report(tmp_path / f"{x}.json") for x in ("whole", "cut"))
    assert cut.results[0]["energy"].mean == pytest.approx(whole.results[0]["energy"].mean)


def test_two_processes_share_the_runs(tmp_path):
    words = ["--lattice", "chain:10", "--j2", 0.1, "--beta", 3, "--method", "continuation"]
    path = tmp_path / "a.json"
    finish(start("estimate.py", *words, "--samples", 20_000, "--processes", 2, "--json", path))
    exact = ncv_torch.exact_values(make_lattice("chain:10", j2=0.1), 3).energy
    assert_agrees(ncv_torch.load_report(path).results[0]["energy"], 0.01, exact)


@pytest.mark.slow
def test_auto_takes_it_where_the_chains_are_lost():
    flags = {"lattice": "square:6x6", "j2": 0.1, "temperature": 0.25, "samples": 1000, "seed": 1}
    assert ncv_torch.measure(**flags, method="auto").results[0].method == "continuation"


@pytest.mark.slow
def test_the_infinite_chain_has_its_published_energy():
    flags = {"lattice": "chain", "j2": 0.241167, "size": "bulk", "beta": 2.56, "seed": 1}
    [result] = ncv_torch.measure(**flags, method="continuation", samples=150_000).results
    assert_agrees(result["energy"], 0.01, -0.329913)
