"""The chains with tensors, against traces of matrices and against diagonalization."""

import itertools
import math
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from kronecker import Magnet, random_magnet
from scipy.linalg import expm

import ncv_torch
from ncv_torch import UserError, make_lattice
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.interface import Options, Setup
from ncv_torch.estimators.tracks import tracks_at
from ncv_torch.estimators.wilson.columns import WilsonColumns
from ncv_torch.estimators.wilson.traces import Matrices
from ncv_torch.magnets.problem import Problem
from ncv_torch.models.config import TransformerConfig
from ncv_torch.models.transformer.model import Transformer
from ncv_torch.samplers.batch import Batch
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.wiring import Wiring

from helpers import CASES, assert_agrees, codes, flags_of, pad, reference, scrambled, trace

CPU = torch.device("cpu")
ALL = ["specific_heat", "susceptibility", "correlation", "structure_factor"]


def operators(lattice, spins):
    """The matrix of each rotated bond."""
    unit = np.eye(spins.shape[-1])
    return [
        unit / 2 - 2 * np.sign(c) * (spins[i] @ np.tensordot(turn, spins[j], 1)).sum(0)
        for (i, j), c, turn in zip(*lattice.rotated[:3], strict=True)
    ]


def untraced(lattice):
    """What the plain loop tracer needs."""
    ends, couplings, *_ = lattice.rotated
    return SimpleNamespace(sites=lattice.sites, bonds=ends, couplings=couplings)


@pytest.mark.parametrize("shift", [0, 0.4, 1])
@pytest.mark.parametrize("field", [0, 0.7])
def test_the_weights_are_traces_of_matrices(tmp_path, shift, field):
    magnet = random_magnet(1, [0.5] * 4)
    draw = np.random.default_rng(2)
    lattice = make_lattice(magnet.write(tmp_path), direction="1,2,3")
    lattice = replace(lattice, anisotropy=replace(lattice.anisotropy, shift=shift))
    (h, spins) = magnet.operators()
    problem = Problem(lattice, 1.3, field)
    matrices = operators(lattice, spins)
    rates = np.abs(lattice.rotated.couplings) / 2
    assert lattice.energy_offset * np.eye(16) - np.tensordot(rates, matrices, 1) == pytest.approx(h)
    moment = np.tensordot(np.array(lattice.anisotropy.direction) @ magnet.g, spins, 2)
    moment *= problem.beta * problem.zeeman / lattice.laboratory.g
    strings = [draw.integers(len(rates), size=k % 9).tolist() for k in range(40)]
    times = np.sort(draw.random((40, 8)), 1)
    batch = Batch(torch.zeros(40), torch.zeros(40), pad(strings))
    tracks = tracks_at(Wiring(lattice, CPU), batch, torch.tensor(times))
    values = Matrices(problem, Columns(problem, (), CPU), CPU).values(tracks)
    for k, string in enumerate(strings):
        gaps = np.diff([0, *times[k, : len(string)], 1])
        factors = [
            x
            for b, gap in zip(string, gaps[1:], strict=True)
            for x in (matrices[b], expm(gap * moment))
        ]
        whole = reduce(lambda a, b: b @ a, factors, expm(gaps[0] * moment)).trace()
        sign = trace(untraced(lattice), string)[1]
        assert sign * complex((2 * values[tracks.owner == k]).prod()) == pytest.approx(
            whole, abs=1e-9
        )


@pytest.mark.parametrize("field", [0, 0.7])
def test_the_sweep_weighs_each_move_by_the_whole_strings(tmp_path, field):
    lattice = make_lattice(random_magnet(4).write(tmp_path), direction="1,2,3")
    lattice = replace(lattice, anisotropy=replace(lattice.anisotropy, floor=0.2))
    problem = Problem(lattice, 1.5, field)
    sampler = Sampler(lattice, 1.5, 20, 1, zeeman=problem.zeeman)
    matrices = Matrices(problem, Columns(problem, (), CPU), CPU)
    finder = sampler._finder
    seen = []

    def log_weight():
        batch = sampler.batch()
        times = torch.zeros(20, sampler.cutoff) if batch.times is None else batch.times
        tracks = tracks_at(sampler.wiring, batch, times)
        logs = matrices.values(tracks).abs().clamp(min=0.2).log()
        return logs.new_zeros(20).index_add_(0, tracks.owner, logs)

    sampler.sweep(3)
    before = log_weight()
    advance = finder.advance

    def watched(slot, toggled):
        seen.append(finder.bias.log() * toggled * (1 - 2 * finder.full[len(finder.toggled)]))
        advance(slot, toggled)

    finder.advance = watched
    sampler.sweep()
    change = log_weight() - before
    assert change.abs().max() > 0.3
    assert sum(seen).tolist() == pytest.approx(change.tolist(), abs=1e-3)


@pytest.mark.parametrize("row", [reference("tensors")[k] for k in (0, 3, 15, 17)])
def test_the_chains_meet_the_reference(row):
    flags = {"observables": ALL[:2], "samples": 16_000, "seed": 1, "no_exact": True, "quiet": True}
    [result] = ncv_torch.measure(**flags_of(row), **flags).results
    for name, largest in (("energy", 0.03), ("susceptibility", 0.04), ("specific_heat", 0.12)):
        assert_agrees(result[name], largest, float(row[name]))


@pytest.mark.parametrize(("estimator", "field"), [("plain", 0), ("plain", 0.8), ("loopwise", 0)])
def test_every_observable_of_a_magnet_with_every_term(tmp_path, estimator, field):
    [result] = ncv_torch.measure(
        lattice=random_magnet(3).write(tmp_path), temperature=1, field=field, direction="1,2,1",
        observables=ALL, estimator=estimator, samples=12_000, seed=1, quiet=True,
    ).results  # fmt: skip
    assert result.estimator == estimator
    assert result.correlation[0].component == "nn"
    for name in (
        "energy",
        "susceptibility",
        "molar_susceptibility",
        *(["molar_magnetization"] if field else []),
    ):
        assert_agrees(result[name], 0.03)
    for value in (result["specific_heat"], *result.correlation, *result.structure_factor):
        assert_agrees(value, 0.07)


def test_the_loop_wise_estimator_pays_where_the_anisotropy_is_weak():
    flags = {"lattice": CASES / "kagome_dm.toml", "size": "3x1", "beta": 1.5, "direction": "x"}
    flags |= {"observables": ALL, "samples": 6000, "seed": 1, "quiet": True}
    plain, loopwise = (
        ncv_torch.measure(**flags, estimator=x).results[0] for x in ("plain", "loopwise")
    )
    for name in ("energy", "susceptibility"):
        assert_agrees(loopwise[name], plain[name].error / 2)
    for value in loopwise.correlation[:8]:
        assert_agrees(value, 0.01)


def xyz(bonds, spins, ion=0.0):
    ions = [np.diag([0, 0, ion])] * len(spins)
    g = [np.diag([2, 2, 2 + k / 9]) for k in range(len(spins))]
    return Magnet(
        spins, {pair: np.diag(x) for pair, x in bonds.items()}, np.array(ions), np.array(g)
    )


RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
EVERY_PAIR = list(itertools.combinations(range(4), 2))


@pytest.mark.parametrize(
    ("magnet", "direction"),
    [
        (xyz(dict.fromkeys(RING, (1, 1, 0.5)), [1] * 4), "z"),  # needs its graphs chosen anew
        (xyz(dict.fromkeys(RING, (1, 1, -1.5)), [1] * 4), "x"),
        (xyz(dict.fromkeys(RING, (1, 0.4, 2)), [0.5, 1, 0.5, 1.5], -0.7), "z"),
        (xyz(dict.fromkeys(RING, (1, 1, 1)), [1] * 4, 0.7), "z"),
        (xyz(dict.fromkeys(EVERY_PAIR, (-1, -1, 1)), [0.5] * 4), "z"),  # needs graphs that cross
    ],
)
def test_a_magnet_with_no_sign_keeps_none(tmp_path, magnet, direction):
    [result] = ncv_torch.measure(
        lattice=magnet.write(tmp_path), temperature=0.6, field=0.3, direction=direction,
        observables=ALL, samples=60_000, seed=1, quiet=True,
    ).results  # fmt: skip
    assert result.record.diagnostics[0]["sampler"] == "loop"
    assert result["sign"].mean == 1
    for name in ("energy", "magnetization", "susceptibility", "molar_susceptibility"):
        assert_agrees(result[name], 0.03)
    for value in (result["specific_heat"], *result.correlation, *result.structure_factor):
        assert_agrees(value, 0.09)


def test_the_transformers_controls_have_the_mean_zero_and_know_each_sign():
    lattice = make_lattice("triangular:3x1", delta=0.5)
    beta = 2.0
    model = scrambled(Transformer(lattice, TransformerConfig((beta,), 0, 4)))
    strings = [x for n in range(5) for x in itertools.product(range(6), repeat=n)]
    matrices = operators(lattice, random_magnet(0, [0.5] * 3).operators()[1])
    rates = beta * np.abs(lattice.rotated.couplings) / 2
    weights = []
    signs = []
    for string in strings:
        loops = trace(untraced(lattice), string)[0]
        weights.append(2**loops * rates[list(string)].prod() / math.factorial(len(string)))
        signs.append(
            reduce(lambda a, b: matrices[b] @ a, string, np.eye(8)).trace().real / 2**loops
        )
    assert set(np.round(signs, 9)) == {-1, 0, 1}
    weights = torch.tensor(weights)
    signs = torch.tensor(signs)
    padded = pad(strings)
    values, scale = model.controls(padded, signs, beta, 4, False)
    terms = values * (weights * scale.exp())[:, None]
    assert terms.sum(0).abs().max() < 1e-6
    assert terms.abs().sum(0).min() > 0.5
    short = (padded >= 0).sum(1) < 4
    log_q = model(padded)
    assert (
        log_q[short, :2].isneginf() == (signs[short, None] * torch.tensor([1, -1]) < -0.5)
    ).all()
    problem = Problem(lattice, beta)
    loops = WilsonColumns(
        Setup(problem, Columns(problem, (), CPU), Options(), 1, 0, CPU), torch.Generator()
    )
    untraced_signs = torch.tensor([trace(untraced(lattice), x)[1] for x in strings]).double()
    found = loops.phase(Batch((padded >= 0).sum(1).double(), untraced_signs, padded))
    assert found.tolist() == pytest.approx(signs.tolist(), abs=1e-6)


def test_the_transformer_learns_the_xxz_triangle(tmp_path):
    run = ncv_torch.fit(
        lattice="triangular:3x1", delta=0.5, beta=5, steps=150, seed=1, out=tmp_path
    )
    [result] = ncv_torch.measure(run, samples=10_000, seed=1, direction="x", quiet=True).results
    assert result["sign"].variance_reduction > 30
    assert not codes(result)
    assert_agrees(result["energy"], 0.003)


@pytest.mark.parametrize(
    ("work", "flags", "message"),
    [
        ("fit", {"model": "loop"}, "loop network takes no tensors.*transformer"),
        ("fit", {"lattice": "triangular:3x3"}, "up to 6 sites.*loopwise"),
        ("sample", {}, "only the transformer"),
        ("measure", {"field": 3}, "field over the temperature.*lanczos"),
        ("measure", {"sampler": "loop"}, "frustrated"),
    ],
)
def test_what_cannot_take_tensors_names_what_can(tmp_path, work, flags, message):
    flags = {"lattice": "triangular:3x1", "delta": 0.5, "beta": 2} | flags
    with pytest.raises(UserError, match=message):
        getattr(ncv_torch, work)(**flags, **{"out": tmp_path} if work == "fit" else {})


def test_the_powder_of_a_long_xxz_ring_is_that_of_its_free_fermions():
    """At Delta = 0, chi along z is a sum over the band. A powder also has two parts across."""
    flags = {"lattice": "chain", "size": "16", "delta": 0, "beta": 2, "samples": 4000, "seed": 1}
    z, x, powder = (
        ncv_torch.measure(**flags, direction=n, observables="susceptibility", quiet=True).results[0]
        for n in ("z", "x", "powder")
    )
    band = np.cos(np.linspace(0, np.pi, 200, endpoint=False))
    assert_agrees(z["susceptibility"], 0.01, np.mean(0.5 / np.cosh(band) ** 2))
    assert_agrees(powder["energy"], 0.003, np.mean(-band * np.tanh(band) / 2))
    mean = (z["susceptibility"].mean + 2 * x["susceptibility"].mean) / 3
    assert powder["susceptibility"].mean == pytest.approx(
        mean, abs=6 * powder["susceptibility"].error
    )
    assert abs(x["susceptibility"].mean - z["susceptibility"].mean) > 0.1
