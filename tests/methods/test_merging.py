"""A merge is never worse than its best part."""

import pytest

import ncv_torch

from helpers import assert_agrees, codes, spoil

MAGNET = {"lattice": "triangular:3x3", "beta": 1.6, "observables": "susceptibility"}


def part(path, run=None, **settings):
    return ncv_torch.measure(run, **settings, json=path).results[0]


@pytest.mark.slow
def test_a_long_plain_part_does_not_drown_a_short_loop_wise_one(tmp_path):
    paths = [tmp_path / f"{k}.json" for k in range(4)]
    plain = part(paths[0], **MAGNET, samples=1e5, seed=1)
    better = part(paths[1], **MAGNET, samples=8000, seed=2, estimator="loopwise")
    merged = part(paths[2], merge=paths[:2])
    assert (merged.samples, merged.estimator, codes(merged)) == (108_000, "mixed", set())
    for name in ("sign", "energy", "susceptibility"):
        assert plain[name].error > 1.5 * better[name].error
        assert_agrees(merged[name], 1.05 * better[name].error)
    more = part(paths[3], **MAGNET, samples=8000, seed=3, estimator="loopwise")
    stepwise = ncv_torch.merge(*paths[2:])
    at_once = ncv_torch.merge(*paths[:2], paths[3])
    assert stepwise.results[0]["energy"].mean == pytest.approx(at_once.results[0]["energy"].mean)
    assert_agrees(
        at_once.results[0]["energy"], 0.9 * max(more["energy"].error, better["energy"].error)
    )


def test_one_part_with_failed_controls_leaves_those_of_the_others(
    transformer_run, tmp_path, monkeypatch
):
    sound = part(tmp_path / "a.json", transformer_run, samples=5000, seed=1)
    spoil(monkeypatch, lambda values: 0.1)
    assert "control_mean" in codes(part(tmp_path / "b.json", transformer_run, samples=5000, seed=2))
    [merged] = ncv_torch.merge(tmp_path / "a.json", tmp_path / "b.json").results
    assert_agrees(merged["sign"], 1.05 * sound["sign"].error)


def test_a_part_past_its_reach_is_left_out(tmp_path):
    plain = part(tmp_path / "a.json", **MAGNET, samples=4e4, seed=1)
    few = {"samples": 100, "seed": 2, "estimator": "loopwise", "tilt": "1,1.5"}
    assert "out_of_reach" in codes(part(tmp_path / "b.json", **MAGNET, **few))
    [merged] = ncv_torch.merge(tmp_path / "a.json", tmp_path / "b.json").results
    assert merged["energy"].mean == pytest.approx(plain["energy"].mean)
