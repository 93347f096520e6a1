import json

import pytest
import torch

import ncv_torch
from ncv_torch.analysis.alerts import from_diagnostics
from ncv_torch.analysis.monitor import ChainMonitor
from ncv_torch.estimators.network import Network
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.tempering import Ladder

from helpers import assert_agrees, codes, spoil

TRIANGLE = {"lattice": "triangular:3x1", "beta": 6, "seed": 1}


def measured(run=None, **settings):
    return ncv_torch.measure(run, **TRIANGLE | settings).results[0]


@pytest.mark.parametrize("seed", range(2))
def test_healthy_runs_raise_no_warning(transformer_run, loop_run, seed):
    for run, settings in ((None, TRIANGLE), (transformer_run, TRIANGLE), (loop_run, {"beta": 1.5})):
        [result] = ncv_torch.measure(
            run, **settings | {"seed": seed, "samples": 6000 if run else 3e4}
        ).results
        assert not codes(result)
        assert_agrees(result["sign"], 0.01)


def test_an_unresolved_sign_gives_no_ratio(tmp_path):
    path = tmp_path / "result.json"
    measured(lattice="triangular:3x3", beta=4, samples=1e5, observables="specific_heat", json=path)
    [result] = json.loads(path.read_text())["results"]
    [warning] = result["warnings"]
    assert warning["code"] == "sign_unresolved"
    assert "is below" in warning["message"]
    assert result["observables"]["sign"]["error"] > 0
    for name in ("energy", "specific_heat"):
        assert {result["observables"][name][key] for key in ("mean", "error", "raw_mean")} == {None}


def test_no_warm_up_is_noticed():
    assert "not_relaxed" in codes(measured(warm_up=0, samples=2e4))


def monitored(series):
    monitor = ChainMonitor(["order"], series.shape[1], torch.device("cpu"))
    for step in series.double():
        monitor.add(step[None])
    return {alert.code for alert in from_diagnostics(monitor.summary(), None)}


def test_drift_and_disagreement_are_told_apart_from_noise():
    noise = torch.randn(64, 200, generator=torch.Generator().manual_seed(0))
    assert monitored(noise) == set()
    assert monitored(noise + torch.linspace(0, 0.4, 64)[:, None]) == {"not_relaxed"}
    assert monitored(noise + 1.5 * noise[0]) == {"chains_disagree"}


def test_a_string_that_reaches_the_cutoff_is_noticed(monkeypatch):
    monkeypatch.setattr(Sampler, "grow", lambda self, cutoff: None)
    result = measured(lattice="chain:2", beta=60, samples=2000, warm_up=20, sampler="rsse")
    assert "cutoff_reached" in codes(result)


def test_a_control_that_lost_its_zero_mean_is_dropped(transformer_run, monkeypatch):
    spoil(monkeypatch, lambda values: 0.1)
    result = measured(transformer_run, samples=1e4)
    assert "control_mean" in codes(result)
    assert result["sign"].mean == result["sign"].raw_mean
    assert_agrees(result["sign"], 0.012)


def test_a_model_that_gives_nan_is_refused(transformer_run, monkeypatch):
    spoil(monkeypatch, lambda values: torch.nan)
    with pytest.raises(ncv_torch.UserError, match="not finite"):
        measured(transformer_run, samples=500)


def test_a_heavy_tail_is_noticed(transformer_run, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    spoil(monkeypatch, lambda values: 0.004 * values.clone().cauchy_(generator=generator))
    assert "heavy_tail" in codes(measured(transformer_run, samples=2e4))


def test_probability_on_strings_that_are_never_sampled_is_noticed(transformer_run, monkeypatch):
    monkeypatch.setattr("ncv_torch.models.catalog.BETA_MARGIN", 10)
    model = transformer_run.exported(torch.device("cpu"))
    model.priors.log_growth.data += 0.6  # it now expects far longer strings
    monkeypatch.setattr(ncv_torch.Run, "exported", lambda *arguments: model)
    for seed in range(6):
        result = measured(transformer_run, samples=5000, seed=seed)
        assert "heavy_tail" in codes(result)
        assert_agrees(result["sign"], 0.02)


def test_a_sound_model_is_kept_where_the_longest_sample_is_short_by_chance(
    transformer_run, monkeypatch
):
    judge = Network.diagnostics

    def unlucky(network, tally, cutoff):
        while judge(network, tally, cutoff)["stray_mass"] < 12 / 2e4:
            tally.longest = tally.longest - 1
        return judge(network, tally, cutoff)

    monkeypatch.setattr(Network, "diagnostics", unlucky)
    result = measured(transformer_run, samples=2e4)
    assert result.record.diagnostics[0]["stray_bias"] == 0
    assert not codes(result)
    assert_agrees(result["sign"], 3e-4)


def test_a_transformer_far_from_its_beta_is_left_out(transformer_run):
    result = measured(transformer_run, beta=2, samples=2e4)
    assert "no model is used" in result.record.notes[0]
    assert not result.record.seconds["model"]
    assert_agrees(result["sign"], 0.01)


@pytest.mark.parametrize("chains", [1, 5])
def test_too_few_bins_are_noticed_and_print_sensibly(chains):
    report = ncv_torch.measure(**TRIANGLE, samples=chains + 1, chains=chains)
    assert "too_few_bins" in codes(report.results[0])
    text = ncv_torch.format_report(report)
    assert "nan" not in text.lower()
    assert ("(?)" in text) == (chains == 1)


def test_a_sign_that_was_never_negative_does_not_get_a_zero_error():
    result = measured(beta=0.05, samples=2000)
    assert "rare_sign" in codes(result)
    assert_agrees(result["sign"], 0.01)


def test_a_broken_ladder_withholds_the_numbers(monkeypatch):
    settings = {
        "lattice": "chain:16",
        "beta": 3.5,
        "field": 1.35,
        "no_exact": True,
        "samples": 3000,
    }
    settings["sampler"] = "rsse"
    sound = measured(**settings)
    assert min(sound.record.diagnostics[0]["exchange_rates"]) > 0.2
    assert not codes(sound)
    assert "exchange rates from" in ncv_torch.format_report(
        ncv_torch.Report(ncv_torch.make_lattice("chain:16"), None, 1, [sound]), verbose=True
    )
    monkeypatch.setattr("ncv_torch.samplers.rsse.ladder_for", lambda *_: Ladder((1.0, 0.01), 20))
    broken = measured(**settings)
    assert "broken_ladder" in codes(broken)
    assert broken["magnetization"].mean is None
