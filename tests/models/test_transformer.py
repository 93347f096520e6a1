from dataclasses import replace

import pytest
import torch

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.models.config import TransformerConfig
from ncv_torch.models.transformer.model import Transformer
from ncv_torch.models.transformer.tower import Dropout

from helpers import MIXED_FIVE, MIXED_TRIANGLE, all_strings, random_strings, scrambled

TRIANGLE = make_lattice("triangular:3x1")
BASE = TransformerConfig((2.0,), 0, 5)
CONFIGS = {
    "default": BASE,
    "length window": replace(BASE, order_min=2),
    "four networks": replace(
        BASE, order_min=1, separate=True, priors=False, layers=2, heads=2, dropout=0.1
    ),
    "bare": replace(BASE, priors=False, residual_head=False, parity_embedding=False),
    "no parity mask": replace(BASE, parity_mask=False),
}


@pytest.mark.parametrize("lattice", [TRIANGLE, MIXED_TRIANGLE, MIXED_FIVE], ids=lambda x: x.name)
@pytest.mark.parametrize("name", CONFIGS)
def test_each_q_is_normalized_and_h_has_zero_mean(lattice, name):
    config = CONFIGS[name]
    model = scrambled(Transformer(lattice, config))
    strings, weight, sign = all_strings(lattice, range(6), 2.0)
    q = model(strings).exp()
    order = (strings >= 0).sum(1)
    assert q.sum(0).tolist() == pytest.approx([1] * 4, abs=1e-5)

    inside = (order >= config.order_min) & (order < 5)
    in_sector = torch.stack([sign > 0, sign < 0] * 2, 1)
    assert (q[order < config.order_min] == 0).all()
    assert (q[order == 5] > 0).all()
    assert ((q[inside] > 0) == (in_sector[inside] | (not config.parity_mask))).all()

    for beta, cutoff in ((2.0, 9), (1.9, 4)):  # a cutoff below n_max takes its place
        strings, weight, sign = all_strings(lattice, range(min(cutoff, 5) + 1), beta)
        values, log_scale = model.controls(strings, sign, beta, cutoff, False)
        h = values * log_scale.exp()[:, None]
        assert (weight @ h).abs().max() < 1e-5 < 1e-2 < (weight @ h.abs()).min()


def test_a_string_past_the_window_has_no_probability():
    model = scrambled(Transformer(TRIANGLE, BASE))
    strings = torch.tensor([[0, 1, 2, 0, 1, 2, 0], [0, 1, -1, -1, -1, -1, -1]])
    assert model(strings).isneginf().tolist() == [[True] * 4, [False, True] * 2]


def test_the_residual_head_starts_at_zero():
    config = replace(BASE, separate=True, priors=False)
    with_head = Transformer(TRIANGLE, config)
    without = Transformer(TRIANGLE, replace(config, residual_head=False))
    without.load_state_dict(with_head.state_dict(), strict=False)
    strings = all_strings(TRIANGLE, [3], 2.0)[0]
    assert with_head(strings).equal(without(strings))


def test_the_stray_mass_equals_enumeration():
    model = scrambled(Transformer(TRIANGLE, replace(BASE, order_max=7)), 0.1)
    q = model(all_strings(TRIANGLE, range(4), 2.0)[0]).exp()
    beyond = (1 - q.sum(0)).view(2, 2).amax(0)
    draws = torch.rand(4, 8000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert model.stray_mass(2.0, 3, 20, draws).tolist() == pytest.approx(beyond.tolist(), rel=0.05)


@pytest.mark.parametrize("name", ["default", "four networks"])
def test_the_shortcuts_of_a_cpu_change_no_value(name):
    """A narrow network runs by columns, and a wide one skips the padding."""
    model = scrambled(Transformer(MIXED_TRIANGLE, replace(CONFIGS[name], order_max=12, layers=2)))
    strings = random_strings(MIXED_TRIANGLE, 200, 12)
    strings[torch.arange(12) >= torch.randint(13, (200, 1))] = -1
    quick = model.eval()(strings)
    model.graph.traced = True
    for tower in model.towers:
        tower.is_narrow = False
    torch.testing.assert_close(quick, model(strings), atol=1e-3, rtol=1e-4)


def test_the_dropout_drops_its_share_and_keeps_the_mean():
    kept = Dropout(0.1)(torch.ones(999, 1001))
    assert float((kept == 0).double().mean()) == pytest.approx(0.1, abs=0.0012)
    assert float(kept.mean()) == pytest.approx(1, abs=0.0015)


@pytest.mark.slow
def test_the_paper_s_preset_learns_and_reports_the_paper_s_gain(tmp_path):
    """With stale weights in mixed precision, it would gain nothing."""
    run = ncv_torch.fit(
        lattice=TRIANGLE, beta=3, preset="paper", width=32, layers=1, learning_rate=3e-3,
        steps=150, train_samples=40_000, seed=1, out=tmp_path,
    )  # fmt: skip
    assert torch.load(tmp_path / "checkpoint.pt")["standing"]["judged_on"] >= 2000
    report = ncv_torch.measure(run, fit="paper", samples=10_000, seed=1)
    drawn = ncv_torch.sample(lattice=TRIANGLE, beta=3, samples=10_000, seed=2)
    q = run.exported(torch.device("cpu"))(drawn.strings)[:, :2] - drawn.log_weight[:, None]
    rho = torch.stack([drawn.sign, q[:, 0].exp() - q[:, 1].exp()]).corrcoef()[0, 1]
    gain = report.results[0]["sign"].paper_gain
    assert gain > 4
    assert gain == pytest.approx(1 / (1 - float(rho) ** 2), rel=0.3)
    assert "as the paper defines it" in ncv_torch.format_report(report, verbose=True)
