import functools

import pytest
import torch

import ncv_torch
from ncv_torch import Lattice, make_lattice
from ncv_torch.models.config import LoopConfig
from ncv_torch.models.loop.baseline import Completions
from ncv_torch.models.loop.window import WindowModel

from helpers import (
    MIXED_FIVE,
    MIXED_TRIANGLE,
    all_strings,
    assert_agrees,
    codes,
    random_strings,
    scrambled,
    trace,
)

TRIANGLE = make_lattice("triangular:3x1")
by_lattice = pytest.mark.parametrize(
    "lattice", [TRIANGLE, MIXED_TRIANGLE, MIXED_FIVE], ids=lambda x: x.name
)


def random_model(lattice, window, second_look=True):
    return scrambled(WindowModel(lattice, LoopConfig(window, 8, 2, second_look)))


@by_lattice
@pytest.mark.parametrize("second_look", [False, True])
@pytest.mark.parametrize("order", [3, 4, 5])  # below, at and above the window
def test_the_window_term_sums_to_zero_at_each_order(lattice, second_look, order):
    model = random_model(lattice, 4, second_look)
    strings, weight, sign = all_strings(lattice, [order], 2.0)
    terms = model.terms(model.windows(strings, sign, None), spins=True)
    assert terms.rho.std() > 0.01  # the weights are far from perfect
    assert ((terms.window @ weight).abs() < 1e-6 * (terms.window.abs() @ weight)).all()
    assert (terms.window.abs() @ weight > 0.01 * weight.sum()).all()


@by_lattice
@pytest.mark.parametrize("cutoff", [3, 4, 5])
def test_the_length_term_sums_to_zero(lattice, cutoff):
    model = random_model(lattice, 4)
    strings, weight, sign = all_strings(lattice, range(cutoff + 1), 1.3)
    controls = model.controls(strings, sign, 1.3, cutoff, True)[0]
    order = (strings >= 0).sum(1)
    by_order = torch.stack([weight[order == n] @ controls[order == n] for n in range(cutoff + 1)])
    assert (by_order.sum(0).abs() < 1e-6 * (weight @ controls.abs())).all()  # float32's rounding
    assert (by_order.abs().sum(0)[1:] > 1e-2 * weight.sum()).all()  # it cancels only across orders


@by_lattice
def test_pair_values_have_the_mean_of_the_matrix_trace(lattice):
    identity = torch.eye(2**lattice.sites, dtype=torch.float64)

    def exchange(i, j):
        return identity.view([2] * lattice.sites + [-1]).transpose(i, j).reshape_as(identity)

    bonds = zip(lattice.bonds, lattice.couplings, strict=True)
    step = sum(
        j * (identity - exchange(*bond)) if j > 0 else -j * exchange(*bond) for bond, j in bonds
    )
    strings, weight, sign = all_strings(lattice, [4], 2.0)
    pairs = [(0, 1), (0, lattice.sites - 1)]
    values = random_model(lattice, 3).pair_values(
        strings, sign, torch.tensor(pairs)[:, :, None].expand(-1, -1, len(sign))
    )
    truth = [
        ((exchange(*pair) / 2 - identity / 4) @ step.matrix_power(4)).trace().item() / 24
        for pair in pairs
    ]
    assert (values @ weight).tolist() == pytest.approx(truth, rel=1e-5)


class Perfect(torch.nn.Module):
    """Exact a and m, by dynamic programming over the triangle's pairings."""

    def __init__(self, model):
        super().__init__()
        self.witness = {}  # a string for each pairing
        for row in all_strings(TRIANGLE, range(5), 1.0)[0]:
            pairing = tuple(model.graph(row[None]).pairing[:, 0, -1].tolist())
            self.witness.setdefault(pairing, tuple(b for b in row.tolist() if b >= 0))
        self.after = {
            p: [
                tuple(model.graph(torch.tensor([[*x, b]])).pairing[:, 0, -1].tolist())
                for b in range(3)
            ]
            for p, x in self.witness.items()
        }
        self.completions = functools.cache(self.completions)
        model.features.register_forward_pre_hook(
            lambda _, given: setattr(self, "pairing", given[0])
        )

    def completions(self, pairing, left):
        """Their weight and their signed weight."""
        if left == 0:
            return torch.ones(2, dtype=torch.float64)
        string = self.witness[pairing]
        total = 0
        for bond, after in enumerate(self.after[pairing]):
            (loops, sign) = trace(TRIANGLE, string)
            (more, new_sign) = trace(TRIANGLE, [*string, bond])
            total += (
                2.0 ** (more - loops)
                / 3
                * torch.tensor([1, sign * new_sign]).double()
                * self.completions(after, left - 1)
            )
        return total

    def forward(self, seen, left, ends):
        states = zip(map(tuple, self.pairing.T.tolist()), left.tolist(), strict=True)
        weight, signed = torch.stack(
            [torch.stack([self.completions(q, r) for q in self.after[p]]) for p, r in states]
        ).permute(2, 1, 0)
        return Completions(weight.log(), signed, signed)


def test_exact_values_give_rho_one_and_the_variance_that_theory_predicts():
    strings, weight, sign = all_strings(TRIANGLE, [7], 1.0)
    variances = []
    for window in (2, 4, 7):
        model = WindowModel(TRIANGLE, LoopConfig(window, 4, 1, False))
        model.network = Perfect(model)
        assert len(model.network.witness) == 10
        terms = model.terms(model.windows(strings, sign, None))
        assert terms.rho.flatten().tolist() == pytest.approx([1.0] * terms.rho.numel(), abs=1e-9)
        by_prefix = (weight * sign).view(-1, 3**window).sum(1) / weight.view(-1, 3**window).sum(1)
        improved = sign - terms.window[0]
        torch.testing.assert_close(improved, by_prefix.repeat_interleave(3**window))
        variances.append(float(improved.cov(aweights=weight, correction=0)))
    assert variances[0] > 2 * variances[1] > 0.01
    assert variances[2] < 1e-20


@pytest.mark.parametrize("drift", [-400, 400])
def test_a_rate_that_drifts_far_gives_no_nan(drift):
    model = random_model(TRIANGLE, 4)
    model.network.state_head[0] = drift
    assert model(random_strings(TRIANGLE, 50, 9)).isfinite().all()


def test_no_input_names_a_bond_or_a_site():
    lattice = make_lattice("kagome:2x2", j2=-0.3)
    generator = torch.Generator().manual_seed(0)
    site, bond = (
        torch.randperm(count, generator=generator) for count in (lattice.sites, len(lattice.bonds))
    )
    bonds = tuple(tuple(site[list(lattice.bonds[b])].tolist())[::-1] for b in bond)
    renamed = Lattice("renamed", lattice.sites, bonds, tuple(lattice.couplings[b] for b in bond))
    one = random_model(lattice, 6)
    other = random_model(renamed, 6)
    other.load_state_dict(one.state_dict())
    strings = random_strings(lattice, 40, 30)
    moved = torch.where(strings >= 0, bond.argsort()[strings], -1)
    torch.testing.assert_close(one(strings), other(moved), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_one_model_serves_other_temperatures_and_lattices(loop_run):
    for result in ncv_torch.measure(loop_run, beta=[1.5, 2], samples=6000, seed=1).results:
        assert_agrees(result["sign"], 1e-3)
        assert result["sign"].variance_reduction > 150
        assert not codes(result)
    [result] = ncv_torch.measure(
        loop_run, lattice="kagome:2x2", beta=2, samples=3000, window=18, seed=1
    ).results
    assert_agrees(result["sign"], 3e-3)


@pytest.mark.slow
def test_rotations_lower_the_variance_and_keep_the_mean(loop_run):
    once, thrice = (
        ncv_torch.measure(loop_run, beta=2, samples=3000, rotations=r, seed=1).results[0]
        for r in (1, 3)
    )
    assert_agrees(thrice["sign"], 0.8 * once["sign"].error)


def test_training_goes_on_from_another_lattice(loop_run, tmp_path):
    settings = {"lattice": "triangular:4x3", "beta": 2, "steps": 1, "window": 14, "seed": 1}
    fresh = ncv_torch.fit(model="loop", out=tmp_path / "fresh", **settings)
    warm = ncv_torch.fit(init=loop_run, out=tmp_path / "warm", **settings)
    assert warm.model == "loop"
    assert warm.validation_gain > 2 * fresh.validation_gain
