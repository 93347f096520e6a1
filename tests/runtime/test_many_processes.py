import math
import os
from pathlib import Path

import pytest
import torch

import ncv_torch
from ncv_torch import UserError, estimate
from ncv_torch.methods.qmc.chain_job import ChainJob
from ncv_torch.samplers.streams import make_generator

from helpers import assert_agrees, at_call, finish, start, wait_for

TRIANGLE = {"lattice": "triangular:3x1", "beta": 4}


def torchrun(*words):
    launcher = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    return finish(start(*launcher.split(), *words))


@pytest.mark.slow
def test_both_commands_under_torchrun(tmp_path):
    run = tmp_path / "run"
    path = tmp_path / "result.json"
    words = "train.py --lattice triangular:3x1 --beta 4 --steps 60 --seed 1 --out"
    assert torchrun(*words.split(), run).count("finished") == 1
    one, other = (
        rank["feeds"][0]["sampler"]["slots"] for rank in torch.load(run / "checkpoint.pt")["ranks"]
    )
    assert not one.equal(other)
    assert len(list(run.glob("tensorboard/*"))) == 1
    alone = ncv_torch.fit(**TRIANGLE, steps=60, seed=1, out=tmp_path / "alone")
    assert any(
        not value.equal(alone.weights()[name])
        for name, value in ncv_torch.load_run(run).weights().items()
    )

    assert (
        torchrun("estimate.py", run, "--samples", 10_001, "--seed", 1, "--json", path).count(
            "observable"
        )
        == 1
    )
    [result] = ncv_torch.load_report(path).results
    assert result.samples == 10_001
    assert result.record.streams == [
        "seed 1, rank 0",
        "seed 1, rank 1",
    ]
    assert len(result.record.bins.sums["improved"].unique(dim=0)) == len(result.record.bins.count)
    assert_agrees(result["sign"], 0.002)
    assert ncv_torch.fit(out=run, resume=True, steps=70).steps == 70  # as one process


def test_a_rank_with_no_samples_does_no_harm():
    words = "estimate.py --lattice triangular:3x1 --beta 1 2 --samples 1"
    assert torchrun(*words.split()).count(": 1 sample\n") == 2


def test_the_loop_wise_estimator_under_torchrun(tmp_path):
    words = "estimate.py --lattice triangular:3x1 --beta 4 --samples 2e4 --seed 1 --estimator auto"
    torchrun(*words.split(), "--tilt", "2.3,0.9", "--json", tmp_path / "a.json")
    [result] = ncv_torch.load_report(tmp_path / "a.json").results
    assert len(result.record.streams) == 2
    assert_agrees(result["energy"], 0.01)


def test_a_command_shares_a_long_run_among_its_cores(tmp_path, monkeypatch):
    monkeypatch.setattr("ncv_torch.commands.estimate.cores", lambda: 2)
    words = "--lattice triangular:3x1 --beta 4 --seed 1 --json"
    for samples, processes in (("1e3", 1), ("1.2e6", 2)):
        assert estimate.main([*words.split(), str(tmp_path / "a.json"), "--samples", samples]) == 0
        [result] = ncv_torch.load_report(tmp_path / "a.json").results
        assert (len(result.record.streams), result.samples) == (processes, float(samples))
    assert_agrees(result["energy"], 0.001)


def test_a_worker_that_dies_ends_the_command_with_a_message(monkeypatch):
    first = os.getpid()
    at_call(monkeypatch, ChainJob, "round", 2, lambda _: os.getpid() == first or os._exit(9))
    with pytest.raises(UserError, match="worker process"):
        ncv_torch.measure(**TRIANGLE, processes=2)


def stored(path, seed, run=None, **settings):
    return ncv_torch.measure(
        run, **TRIANGLE | {"samples": 1e5} | settings, seed=seed, json=path
    ).results[0]


def test_merging_two_results_shrinks_the_error_by_root_two(tmp_path):
    paths = [tmp_path / f"{name}.json" for name in ("a", "b", "both")]
    parts = [stored(paths[seed], seed, observables="correlation") for seed in (0, 1)]
    assert estimate.main(["--merge", *map(str, paths[:2]), "--json", str(paths[2])]) == 0
    [merged] = ncv_torch.load_report(paths[2]).results
    assert merged.samples == 200_000
    for name in ("sign", "energy"):
        assert_agrees(merged[name], 0.002)
        assert parts[0][name].error / merged[name].error == pytest.approx(math.sqrt(2), rel=0.1)
    assert_agrees(merged.correlation[0], 0.005)
    with pytest.raises(UserError, match="same stream"):
        ncv_torch.merge(paths[0], paths[2])


@pytest.mark.parametrize(
    ("seed", "settings", "cause"),
    [
        (1, {}, "same stream"),
        (2, {"lattice": "triangular:2x2"}, "one lattice"),
        (2, {"observables": "susceptibility"}, "different observables"),
    ],
)
def test_what_a_merge_refuses(tmp_path, seed, settings, cause):
    stored(tmp_path / "a.json", 1, samples=500)
    stored(tmp_path / "b.json", seed, samples=700, **settings)
    with pytest.raises(UserError, match=cause):
        ncv_torch.merge(tmp_path / "a.json", tmp_path / "b.json")


def test_a_kill_during_the_warm_up_leaves_no_worker():
    words = "estimate.py --lattice kagome:6x6 --beta 1 --processes 2 --warm-up 1e6"
    with start(*words.split()) as process:
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        wait_for(children.read_text, process)
        process.kill()
        process.communicate(timeout=20)  # a worker that lived on would hold the pipes open


def test_every_rank_without_a_gpu_says_so(monkeypatch, capsys):
    monkeypatch.setenv("RANK", "9")
    monkeypatch.setenv("LOCAL_RANK", "99")
    assert estimate.main(["--lattice", "chain:4", "--beta", "1", "--device", "cuda"]) == 2
    assert "none is left for process 99" in capsys.readouterr().err


def test_another_system_is_refused(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    with pytest.raises(UserError, match="WSL"):
        ncv_torch.measure(**TRIANGLE)


def test_seeds_that_share_their_low_bits_give_other_streams():
    one, other = (make_generator(5 + (k << 32), torch.device("cpu")) for k in (1, 2))
    assert not torch.rand(4, generator=one).equal(torch.rand(4, generator=other))
