"""Larger spins and a field."""

import itertools
import math
from dataclasses import replace
from functools import reduce

import pytest
import torch

import ncv_torch
from ncv_torch import UserError, make_lattice
from ncv_torch.magnets.halves import split_spins
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.topology.graph import Graph
from ncv_torch.samplers.topology.loops import loop_sums, trace_loops, winding

from helpers import MIXED_FIVE, MIXED_TRIANGLE, assert_agrees, codes, pad, reference, trace

NAMES = ["energy", "specific_heat", "magnetization", "susceptibility"]
MIXED = replace(MIXED_TRIANGLE, spins=(1, 0.5, 1.5))
# The two coldest rows of the 3x3 take minutes. The results page has them.
ROWS = [x for x in reference("spins") if (x["magnet"], x["beta"]) != ("triangular:3x3", "2")]


def magnet_of(row):
    lattice = make_lattice(row["magnet"])
    spins = tuple(map(float, row["spins"].split()))
    return replace(lattice, spins=spins * (lattice.sites // len(spins)))


@pytest.mark.parametrize("estimator", ["plain", "loopwise"])
@pytest.mark.parametrize("row", ROWS, ids=lambda x: " ".join(list(x.values())[:4]))
def test_every_reference_row(row, estimator):
    lattice = magnet_of(row)
    beta = float(row["beta"])
    field = float(row["field"])
    if estimator == "loopwise" and not lattice.frustrated:
        pytest.skip("with no sign it is plain sampling")
    [result] = ncv_torch.measure(
        lattice=lattice, beta=beta, field=field, estimator=estimator, observables=NAMES, seed=1,
        samples=6e4 if estimator == "plain" else 1.5e4,
    ).results  # fmt: skip
    for name in NAMES:
        exact = float(row[name])
        if exact:
            assert_agrees(
                result[name], 0.6 if name == "specific_heat" else 0.06 * abs(exact), exact
            )
        else:
            assert (result[name].mean, result[name].error) == (0, 0)
    assert not codes(result)


def test_our_diagonalization_equals_the_reference():
    for row in reference("spins"):
        exact = ncv_torch.exact_values(
            magnet_of(row), float(row["beta"]), field=float(row["field"])
        )
        assert [getattr(exact, name) for name in NAMES] == pytest.approx(
            [float(row[name]) for name in NAMES], abs=2e-8
        )


def test_the_loop_weights_are_matrix_traces():
    """Summed over the swaps and the spins 1/2 of each bond, against operators of the ions."""

    def spin_matrices(spin):
        z = torch.arange(spin, -spin - 1, -1, dtype=torch.float64)
        return (spin * (spin + 1) - z[1:] * (z[1:] + 1)).sqrt().diag(1), z.diag()

    def on(site, matrix):
        sizes = [round(2 * spin + 1) for spin in MIXED.spins]
        return reduce(
            torch.kron,
            [matrix if k == site else torch.eye(n).double() for k, n in enumerate(sizes)],
        )

    up, z = (
        [on(k, spin_matrices(spin)[part]) for k, spin in enumerate(MIXED.spins)] for part in (0, 1)
    )
    halves = split_spins(MIXED)
    generator = torch.Generator().manual_seed(0)
    beta_h = 0.7
    split = ncv_torch.Lattice(
        "halves", len(halves.ion), tuple(halves.bonds), tuple(halves.couplings)
    )
    of_sites = [
        [k for k in range(halves.real) if tuple(halves.ion[x] for x in halves.bonds[k]) == bond]
        for bond in MIXED.bonds
    ]
    turns = list(
        itertools.product(*([-1, *range(first, first + count)] for first, count in halves.turns))
    )
    for length in (0, 1, 2, 3, 3, 4):
        string = torch.randint(3, (length,), generator=generator).tolist()
        product = (beta_h * sum(z)).matrix_exp()
        for bond in string:
            (i, j) = MIXED.bonds[bond]
            coupling = MIXED.couplings[bond]
            dot = z[i] @ z[j] + (up[i] @ up[j].T + up[i].T @ up[j]) / 2
            constant = MIXED.spins[i] * MIXED.spins[j] * torch.eye(len(dot))
            product = product @ (2 * (constant - math.copysign(1, coupling) * dot))
        strings = [
            [b for b in turn if b >= 0] + list(x)
            for turn in turns
            for x in itertools.product(*(of_sites[b] for b in string))
        ]
        loops, signs = torch.tensor([trace(split, x) for x in strings]).T
        closed = trace_loops(Graph(split)(pad(strings)).pairing[:, :, -1])
        field = (beta_h / 2 * loop_sums(closed, closed.direction).double()).cosh().prod(0)
        assert float((signs * 2.0**loops * field).sum()) / len(turns) == pytest.approx(
            float(product.trace()), rel=1e-10
        )


def test_the_sampler_s_ratio_in_a_field_is_that_of_the_weights():
    sampler = Sampler(MIXED_FIVE, 3, 200, 1, zeeman=0.4)
    graph = Graph(MIXED_FIVE)
    sampler.sweep(5)
    finder = sampler._finder
    slots = sampler.slots

    def log_weight(slots):
        strings = pad([[b for b in row if b < 5] for row in slots.T.tolist()])
        found = graph(strings)
        closed = trace_loops(found.pairing[:, :, -1])
        return math.log(2) * found.loops + (
            0.6 * loop_sums(closed, closed.direction)
        ).cosh().log().sum(0)

    bonds = torch.where(slots < 5, slots, torch.arange(len(slots)).int()[:, None] % 5)
    finder.begin(slots, bonds)
    for place, (slot, bond) in enumerate(zip(slots, bonds, strict=True)):
        without = slots.clone()
        with_it = slots.clone()
        without[place] = 5
        with_it[place] = bond
        ratio = finder.ratio(bond) * finder.bias
        torch.testing.assert_close(
            ratio.log(), log_weight(with_it) - log_weight(without), atol=1e-5, rtol=0
        )
        toggled = ((torch.arange(len(slot)) + place) % 3 == 0).int()
        finder.advance(slot.add_(toggled * (bond + 5 - 2 * slot)), toggled)


@pytest.mark.parametrize("field", [0, 1.5])
@pytest.mark.parametrize("estimator", ["plain", "loopwise"])
def test_correlations_are_between_ions_and_name_their_component(estimator, field):
    wanted = ["correlation", "structure_factor"]
    [result] = ncv_torch.measure(
        lattice=MIXED,
        beta=1,
        field=field,
        samples=3e4,
        seed=1,
        estimator=estimator,
        observables=wanted,
    ).results
    assert [x.sites for x in result.correlation] == [(0, 1), (0, 2), (1, 2)]
    for value in (*result.correlation, *result.structure_factor):
        assert value.component == ("zz" if field else None)
        assert_agrees(value, 0.015)


@pytest.mark.parametrize("estimator", ["plain", "loopwise"])
def test_the_field_holds_up_to_saturation(estimator):
    settings = {"lattice": "triangular:3x1", "spin": "3/2", "samples": 5000, "seed": 1}
    report = ncv_torch.measure(**settings, beta=0.8, field=[7, 400], estimator=estimator)
    for result in report.results:
        assert_agrees(result["magnetization"], 0.01)
        assert_agrees(result["energy"], 0.2)
    assert report.results[-1]["magnetization"].mean == pytest.approx(1.5)


@pytest.mark.parametrize("field", [0.95, 1.1])
def test_a_cold_dimer_finds_its_magnetization_on_both_sides_of_the_level_crossing(field):
    """With no tempering, every chain would stay saturated, with an error near zero."""
    [result] = ncv_torch.measure(
        lattice="chain:2", beta=20, field=field, samples=5000, seed=1
    ).results
    assert_agrees(result["magnetization"], 0.02)


@pytest.mark.parametrize("physics", [{"spin": 1}, {"field": 1}])
def test_a_network_refuses_them_and_names_what_to_use(physics, loop_run, tmp_path):
    with pytest.raises(UserError, match="--estimator auto"):
        ncv_torch.measure(loop_run, **physics)
    with pytest.raises(UserError, match="--estimator auto"):
        ncv_torch.fit(lattice="triangular:3x1", beta=1, out=tmp_path, **physics)


def test_the_permutations_of_hot_ions_do_not_swing_from_sweep_to_sweep():
    sampler = Sampler(replace(MIXED_TRIANGLE, spins=(1.5, 1.5, 1.5)), 1e-4, 20_000, 1)
    sampler.sweep(12)
    for _ in range(2):
        sampler.sweep()
        squares = winding(trace_loops(sampler.pairing())) / 4  # <M^2> is 3 S (S + 1) / 3
        assert abs(squares.mean() - 3.75) < 4 * squares.std() / 20_000**0.5 < 0.06
