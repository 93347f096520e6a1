"""What is planned from a budget. The times themselves are measured in tools/benchmarks/."""

import math

import pytest
import torch

import ncv_torch
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.interface import Allowance, Options, Setup
from ncv_torch.estimators.plain import Plain
from ncv_torch.magnets.problem import Problem
from ncv_torch.methods.qmc.method import MonteCarlo
from ncv_torch.methods.qmc.rsse_plan import chains_within

from helpers import assert_agrees, codes

CPU = torch.device("cpu")


def test_a_short_budget_gets_fewer_chains():
    problem = Problem(ncv_torch.make_lattice("square:16x16"), 8)
    plain = Plain(Setup(problem, Columns(problem, (), CPU), Options(), 1, 0, CPU), {})
    short, long = (chains_within(plain, Allowance(math.inf, x)) for x in (25, 600))
    assert 48 <= short < long / 2


def test_a_budget_that_nothing_fits_is_named_before_the_work(monkeypatch, caplog):
    monkeypatch.setattr(MonteCarlo, "run", lambda *_: [])
    ncv_torch.measure(lattice="kagome:6x6", beta=1, minutes=1)
    assert not caplog.text
    ncv_torch.measure(lattice="square:32x32", beta=8, minutes=0.5, sampler="rsse")
    assert "allows 30 s, but the shortest sound run takes about" in caplog.text


def test_a_hurried_start_gives_the_right_mean(monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.qmc.rsse_plan.is_hurried", lambda *_: True)
    for estimator in ("plain", "loopwise"):
        [result] = ncv_torch.measure(
            lattice="triangular:3x3",
            beta=1,
            samples=6e4 if estimator == "plain" else 4000,
            estimator=estimator,
            seed=1,
        ).results
        assert not codes(result)
        assert_agrees(result["energy"], 0.008)


@pytest.mark.parametrize(("asked", "judged"), [((), "energy"), ("susceptibility",) * 2])
def test_auto_judges_by_what_was_asked_for(asked, judged):
    [result] = ncv_torch.measure(
        lattice="triangular:2x2", beta=1, samples=500, estimator="auto", observables=asked, seed=1
    ).results
    assert f" for {judged}, on pilot chains" in result.record.notes[-1]
