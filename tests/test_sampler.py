import pytest
import torch

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.streams import Purpose, stream
from ncv_torch.samplers.tables import Tables
from ncv_torch.samplers.walks import Walks
from ncv_torch.samplers.warm_up import relaxation_time, warm_up
from ncv_torch.topology.graph import Graph

from helpers import MIXED_FIVE, MIXED_TRIANGLE, RING, SAWTOOTH, assert_agrees, codes, trace


@pytest.mark.parametrize(
    ("lattice", "j2", "beta"),
    [
        ("triangular:3x1", 0, 6),
        ("triangular:2x2", 0, 3),
        ("triangular:3x3", 0, 1),
        ("triangular:4x3", 0, 1),
        ("kagome:2x2", 0, 1),
        ("square:4x3", 0.5, 1),
        (SAWTOOTH, 0, 4),
        (RING, 0, 1),
        (MIXED_TRIANGLE, 0, 3),
    ],
    ids=str,
)
def test_plain_sampling_agrees_with_exact_diagonalization(lattice, j2, beta):
    wanted = ["specific_heat", "susceptibility"]
    [result] = ncv_torch.measure(
        lattice=lattice, j2=j2, beta=beta, samples=2e5, seed=1, observables=wanted
    ).results
    for name, largest in {
        "sign": 0.002,
        "order_sign": 0.03,
        "energy": 0.01,
        "specific_heat": 0.4,
        "susceptibility": 0.004,
    }.items():
        assert_agrees(result[name], largest)
    assert result["sign"].variance_reduction > 1.3  # from averaging over the sweep
    assert result.samples == 200_000 and not codes(result)


@pytest.mark.parametrize(
    "lattice", [make_lattice("triangular:2x2"), MIXED_TRIANGLE], ids=lambda x: x.name
)
def test_tables_and_walks_make_the_same_chain(lattice):
    tabled, walked = (Sampler(lattice, 3, 200, 1, tables=tables) for tables in (True, False))
    assert isinstance(tabled._finder, Tables) and isinstance(walked._finder, Walks)
    for sampler in (tabled, walked):
        sampler.sweep(5)
    assert tabled.slots.equal(walked.slots) and tabled.sign.equal(walked.sign)
    assert tabled.pairing().equal(walked.pairing())


@pytest.mark.parametrize(
    "lattice",
    [make_lattice("triangular:6x6"), make_lattice("kagome:2x2", -0.4)],
    ids=lambda x: x.name,
)
def test_fixed_shapes_and_compaction_make_the_same_chain(lattice):
    fixed, compacted = (Sampler(lattice, 1.5, 64, 1, fixed_shapes=fixed) for fixed in (True, False))
    for sampler in (fixed, compacted):
        sampler.sweep(4)
    assert fixed.slots.equal(compacted.slots) and fixed.sign.equal(compacted.sign)


@pytest.mark.parametrize(
    "lattice", [make_lattice("triangular:3x3"), MIXED_FIVE], ids=lambda x: x.name
)
def test_the_tracked_sign_order_and_pairing_are_those_of_the_strings(lattice):
    sampler = Sampler(lattice, 3, 100, 1)
    warm_up(sampler)
    strings = sampler.strings()
    assert sampler.sign.tolist() == [
        trace(lattice, [b for b in row if b >= 0])[1] for row in strings.tolist()
    ]
    assert sampler.order.equal((strings >= 0).sum(1).double())
    assert sampler.pairing().equal(Graph(lattice)(strings).pairing[:, :, -1])
    sampler.grow(sampler.cutoff + 17)
    assert sampler.strings().equal(strings)


def test_the_cutoff_grows_until_no_string_comes_near_it():
    sampler = Sampler(
        make_lattice("chain:2"), 200, 256, 1
    )  # a singlet, whose order is as high as can be
    first = sampler.cutoff
    assert warm_up(sampler).complete
    assert first < sampler.order.mean() < sampler.cutoff - 5 * sampler.order.std()
    assert sampler.order.mean() == pytest.approx(200, abs=4)


def test_the_relaxation_time_of_a_known_process():
    generator, series = torch.Generator().manual_seed(0), [torch.zeros(500)]
    for _ in range(400):
        series.append(0.9 * series[-1] + torch.randn(500, generator=generator))
    assert relaxation_time(torch.stack(series[100:])) == pytest.approx(9.5, rel=0.15)


def test_streams_differ_by_seed_purpose_rank_and_beta():
    seeds = [
        stream(s, p, r, b) for s in (0, 1) for p in Purpose for r in (0, 1) for b in (1.0, 2.0)
    ]
    assert len({seed % 2**32 for seed in seeds}) == len(seeds)
