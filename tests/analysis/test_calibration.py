"""No wrong number: very hot, barely resolved, and a slice of the calibration grid."""

import re
import statistics

import pytest
import torch

import ncv_torch
from ncv_torch.analysis.bins import Bins
from ncv_torch.analysis.estimates import estimates
from ncv_torch.analysis.formulas import Quantity
from ncv_torch.tools.reproduce import grid

from helpers import CASES, assert_agrees, codes

THERMAL = ["specific_heat", "susceptibility"]


@pytest.fixture(scope="module")
def trimer(tmp_path_factory):
    out = tmp_path_factory.mktemp("trimer")
    return ncv_torch.fit(
        lattice=CASES / "trimer_10K.bonds",
        temperature=[2, 5],
        model="loop",
        steps=100,
        seed=1,
        out=out,
    )


@pytest.mark.parametrize("estimator", ["plain", "model", "loopwise"])
def test_a_curie_weiss_tail_is_right_and_printed(trimer, estimator):
    report = ncv_torch.measure(
        trimer,
        temperature=[100, 300],
        samples=2e4,
        observables=THERMAL,
        seed=1,
        estimator=estimator,
    )
    for result in report.results:
        assert_agrees(result["energy"], 0.2 if estimator == "plain" else 0.02)
        assert_agrees(result["specific_heat"], 1.2e-3 if estimator == "plain" else 6e-4)
        assert_agrees(result["susceptibility"], 8e-6)
        assert codes(result) <= {"rare_sign"}


@pytest.mark.parametrize("beta", [0.003, 0.03, 0.268])
def test_a_control_that_is_nothing_but_rounding_gets_no_weight(beta):
    """No short string of the triangle has a split in an empty cell."""
    settings = {"lattice": "triangular:3x1", "beta": beta, "samples": 4000, "estimator": "loopwise"}
    z = [ncv_torch.measure(**settings, seed=k).results[0]["energy"].deviation for k in range(10)]
    assert max(map(abs, z)) < 4
    assert abs(statistics.fmean(z)) < 1


def test_a_slice_of_the_grid(trimer):
    found = grid.cases("loop", "triangle", 12, trimer, 5e3)
    for family, name in (
        ("plain", "mixed"),
        ("loopwise", "sawtooth"),
        ("spins-plain", "triangle"),
        ("spins-loopwise", "mixed"),
    ):
        found += grid.cases(family, name, 3 if "spins" in family else 8, None, 3e3)
    z = [x for case in found for x in case["z"].values() if x is not None]
    cold = [x for case in found if case["sign"] < 0.9 for x in case["z"].values() if x is not None]
    assert len(z) > 250
    assert max(map(abs, z)) < 5
    assert sum(abs(x) > 3 for x in z) <= 0.02 * len(z)
    assert statistics.stdev(cold) > 0.6
    assert not [case for case in found if case["sign"] > 0.5 and None in case["z"].values()]


def test_a_ratio_over_a_barely_resolved_sign_covers():
    """Gaussian bins in which the numerator follows the sign, as the tetrahedron's does."""
    generator = torch.Generator().manual_seed(0)
    printed = []
    for clearness in torch.linspace(3, 6, 900).tolist():
        noise = torch.randn(400, 2, generator=generator, dtype=torch.float64)
        sign = clearness / 20 + noise[:, :1]
        sums = torch.cat([sign, 10 * sign + 3 * noise[:, :1] + 2 * noise[:, 1:]], 1)
        bins = Bins(torch.ones(400, dtype=torch.float64), {"raw": sums, "improved": sums})
        [found] = estimates(Quantity(lambda means: means[..., [1]] / means[..., [0]], 0.0), bins)
        printed += [] if found.mean is None else [(found.mean - 10) / found.error]
    assert len(printed) > 400
    assert abs(statistics.fmean(printed)) < 0.3
    assert sum(abs(z) > 3 for z in printed) <= 3
    assert statistics.stdev(printed) > 0.4


def test_the_advice_bounds_a_lost_sign_and_follows_its_trend():
    settings = {"lattice": "triangular:3x3", "samples": 2e4, "seed": 1}
    [alone] = ncv_torch.measure(beta=6, **settings).results
    assert "It is below" in alone.warnings[0].message
    assert "is unknown" in alone.warnings[0].message
    cold = ncv_torch.measure(beta=[6, 0.7, 1.2], **settings).results[0]
    most, needed = map(
        float, re.findall(r"(?:at most|at least) ([\d.e+-]+\d)", cold.warnings[0].message)
    )
    assert cold["sign"].exact < most < 1e-5
    assert needed > 1e10


def test_one_chain_is_binned_along_its_length():
    [result] = ncv_torch.measure(
        lattice="triangular:3x1", beta=2, samples=1200, chains=1, seed=1
    ).results
    assert len(result.record.bins.count) >= 32
    assert not codes(result)
    assert_agrees(result["energy"], 0.04)


def test_the_window_widens_where_that_pays(tmp_path):
    run = ncv_torch.fit(
        lattice="triangular:2x2", beta=3, model="loop", window=8, steps=150, seed=1, out=tmp_path
    )
    chosen, narrow = (
        ncv_torch.measure(run, beta=2, samples=5000, seed=1, window=x).results[0] for x in (None, 8)
    )
    assert chosen.record.diagnostics[0]["window"] > 12
    assert_agrees(chosen["sign"], 0.7 * narrow["sign"].error)
