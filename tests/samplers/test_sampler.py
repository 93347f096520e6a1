import pytest
import torch

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.samplers.batch import join_batches
from ncv_torch.samplers.halving import Halving
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.streams import Purpose, stream
from ncv_torch.samplers.tables import Tables
from ncv_torch.samplers.topology.graph import Graph
from ncv_torch.samplers.warm_up import relaxation_time, warm_up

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
    assert result.samples == 200_000
    assert not codes(result)


@pytest.mark.parametrize(
    "lattice", [make_lattice("triangular:2x2"), MIXED_TRIANGLE], ids=lambda x: x.name
)
def test_tables_and_halving_make_the_same_chain(lattice):
    tabled, halved = (Sampler(lattice, 3, 200, 1, tables=tables) for tables in (True, False))
    assert isinstance(tabled._finder, Tables)
    assert isinstance(halved._finder, Halving)
    for sampler in (tabled, halved):
        sampler.sweep(5)
    assert tabled.slots.equal(halved.slots)
    assert tabled.sign.equal(halved.sign)
    assert tabled.pairing().equal(halved.pairing())


@pytest.mark.parametrize(
    "lattice",
    [make_lattice("triangular:6x6"), make_lattice("kagome:2x2", -0.4)],
    ids=lambda x: x.name,
)
def test_each_ratio_of_a_sweep_is_that_of_a_plain_tracer(lattice):
    sampler = Sampler(lattice, 1.5, 3, 1)
    sampler.sweep(3)
    slots = sampler.slots
    empty = sampler.empty
    draw = torch.Generator().manual_seed(2)
    bonds = torch.where(
        slots < empty, slots, torch.randint(empty, slots.shape, generator=draw).int()
    )

    def loops(place, content):
        strings = slots.index_copy(0, torch.tensor([place]), content[None]).T.tolist()
        return torch.tensor([trace(lattice, [b for b in row if b < empty])[0] for row in strings])

    finder = Halving(sampler.wiring, 3)
    seen = set()
    finder.begin(slots, bonds)
    for place, (slot, bond) in enumerate(zip(slots, bonds, strict=True)):
        change = loops(place, bond) - loops(place, torch.full_like(bond, empty))
        assert finder.ratio(bond).equal(2.0**change)
        seen.update(change.tolist())
        toggled = torch.randint(2, (3,), generator=draw).int()
        finder.advance(slot.add_(toggled * (bond + empty - 2 * slot)), toggled)
    assert seen == {-1, 0, 1}
    assert len(slots) > 4 * Halving.shortest


def test_a_sweep_s_means_are_over_the_strings_after_each_slot(monkeypatch):
    monkeypatch.setattr("ncv_torch.samplers.channels.BLOCK", 20)  # of five slots
    sampler = Sampler(MIXED_FIVE, 3, 4, 1)
    sampler.sweep(3)
    before = sampler.slots.T.tolist()
    sampler.sweep()
    means = sampler.batch(means=True).sweep_means
    for old, new, found in zip(before, sampler.slots.T.tolist(), means, strict=True):
        steps = [new[:p] + old[p:] for p in range(1, len(old) + 1)]
        strings = [[b for b in step if b < sampler.empty] for step in steps]
        sums = [sum(trace(MIXED_FIVE, x)[1] * len(x) ** k for x in strings) for k in range(3)]
        assert found.tolist() == pytest.approx([x / len(old) for x in sums])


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


@pytest.mark.parametrize("name", ["triangular:3x1", "triangular:3x3"])
def test_joined_batches_keep_each_sample_whole_through_later_sweeps(name):
    lattice = make_lattice(name)
    sampler = Sampler(lattice, 3, 20, 1)
    parts = []
    means = []
    for _ in range(4):  # from the empty string, so that the lengths differ
        sampler.sweep()
        parts.append(sampler.batch(pairing=True, means=True))
        means += parts[-1].sweep_means.tolist()
    whole = join_batches(parts)
    strings = [[b for b in row if b >= 0] for row in whole.strings.tolist()]
    assert whole.sign.tolist() == [trace(lattice, x)[1] for x in strings]
    assert whole.order.tolist() == [len(x) for x in strings]
    assert whole.pairing.equal(Graph(lattice)(whole.strings).pairing[:, :, -1])
    assert whole.sweep_means.tolist() == means


def test_the_cutoff_grows_until_no_string_comes_near_it():
    sampler = Sampler(
        make_lattice("chain:2"), 200, 256, 1
    )  # a singlet, whose order is as high as can be
    first = sampler.cutoff
    assert warm_up(sampler).complete
    assert first < sampler.order.mean() < sampler.cutoff - 5 * sampler.order.std()
    assert sampler.order.mean() == pytest.approx(200, abs=4)


def test_the_relaxation_time_of_a_known_process():
    generator = torch.Generator().manual_seed(0)
    series = [torch.zeros(500)]
    for _ in range(400):
        series.append(0.9 * series[-1] + torch.randn(500, generator=generator))
    assert relaxation_time(torch.stack(series[100:])) == pytest.approx(9.5, rel=0.15)


def test_streams_differ_by_seed_purpose_rank_and_beta():
    seeds = [
        stream(s, p, r, b) for s in (0, 1) for p in Purpose for r in (0, 1) for b in (1.0, 2.0)
    ]
    assert len({seed % 2**32 for seed in seeds}) == len(seeds)
