import errno
import os
import signal

import pytest
import torch

import ncv_torch
from ncv_torch import UserError
from ncv_torch.methods.qmc.chain_job import ChainJob
from ncv_torch.training.learner import Learner

from helpers import assert_agrees, at_call, codes, finish, start, wait_for

TRAINING = {
    "lattice": "triangular:3x1",
    "beta": (4, 5),
    "steps": 60,
    "seed": 1,
    "checkpoint_minutes": 1e-4,
}
WORDS = "train.py --lattice triangular:3x1 --beta 4 5 --seed 1 --checkpoint-minutes 1e-4"


def same_weights(one, other):
    torch.testing.assert_close(one.weights(), other.weights(), rtol=0, atol=0)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return ncv_torch.fit(
        **TRAINING | {"checkpoint_minutes": 9}, out=tmp_path_factory.mktemp("whole")
    )


def test_a_killed_training_resumes_to_the_same_weights(whole, tmp_path):
    with start(*WORDS.split(), "--steps", 60, "--out", tmp_path) as process:
        wait_for(
            lambda: (tmp_path / "run.json").exists() and ncv_torch.load_run(tmp_path).steps > 4,
            process,
        )
        process.kill()
    assert not ncv_torch.load_run(tmp_path).finished
    same_weights(ncv_torch.fit(out=tmp_path, resume=True), whole)


@pytest.mark.slow
def test_a_kill_during_a_save_leaves_the_last_checkpoint(whole, tmp_path):
    program = f"""
import os, ncv_torch
def sync(file, calls=[]):
    calls.append(file)
    if len(calls) == 13:  # the fourth checkpoint, half written
        os.ftruncate(file, 1000)
        os._exit(9)
os.fsync = sync
ncv_torch.fit(**{TRAINING}, out={str(tmp_path)!r})
"""
    with start("-c", program) as process:
        assert process.wait() == 9
    assert list(tmp_path.glob("*.partial"))
    same_weights(ncv_torch.fit(out=tmp_path, resume=True), whole)
    assert not list(tmp_path.glob("*.partial"))


def test_a_full_disk_leaves_the_last_checkpoint(whole, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    at_call(monkeypatch, os, "fsync", 14, fail)
    with pytest.raises(UserError, match="No space left"):
        ncv_torch.fit(**TRAINING, out=tmp_path)
    same_weights(ncv_torch.fit(out=tmp_path, resume=True), whole)


@pytest.mark.parametrize(
    "settings", [{"model": "loop"}, {"train_samples": 300, "no_priors": True}], ids=str
)
def test_ctrl_c_saves_and_the_training_resumes_to_the_same_weights(settings, tmp_path, monkeypatch):
    settings = TRAINING | settings | {"steps": 24, "checkpoint_minutes": 9}
    through = ncv_torch.fit(**settings, out=tmp_path / "through")
    at_call(monkeypatch, Learner, "step", 15, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.fit(**settings, out=tmp_path / "stopped")
    stopped = ncv_torch.load_run(tmp_path / "stopped")
    assert stopped.steps == 15
    assert "--resume" in str(stopped)
    if "train_samples" not in settings:  # with nothing to overfit, the latest are offered
        latest = torch.load(stopped.path / "checkpoint.pt")["learner"]["weights"]
        torch.testing.assert_close(stopped.weights(), dict(latest))
    same_weights(ncv_torch.fit(out=stopped, resume=True), through)


def test_a_nan_falls_back_to_the_last_good_state(tmp_path, monkeypatch, caplog):
    def poison(learner):
        next(learner.objective.model.parameters()).data.fill_(torch.nan)

    at_call(monkeypatch, Learner, "step", 30, poison)
    run = ncv_torch.fit(**TRAINING | {"checkpoint_minutes": 9}, out=tmp_path)
    assert caplog.text.count("NaN") == 1
    assert run.finished
    assert run.validation_gain > 20
    assert all(value.isfinite().all() for value in run.weights().values())


def test_training_on_a_small_fixed_set_stops_early(tmp_path):
    small = {"train_samples": 16, "batch": 16, "no_augmentation": True, "no_priors": True}
    run = ncv_torch.fit(lattice="triangular:3x1", beta=4, steps=800, seed=1, out=tmp_path, **small)
    assert run.finished
    assert run.steps < 700


def test_an_interrupted_estimate_resumes_to_the_same_result(transformer_run, tmp_path, monkeypatch):
    settings = {
        "beta": [5.8, 6],
        "samples": 5000,
        "chains": 500,
        "seed": 1,
        "observables": "correlation",
    }
    through = ncv_torch.measure(transformer_run, **settings)
    path = tmp_path / "result.json"
    at_call(monkeypatch, ChainJob, "round", 14, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(transformer_run, **settings, json=path)
    done, partial = ncv_torch.load_report(path).results
    assert (done.samples, partial.samples, codes(partial)) == (5000, 2000, {"interrupted"})
    with pytest.raises(UserError, match="Add --resume"):
        ncv_torch.measure(transformer_run, **settings, json=path)
    with pytest.raises(UserError, match="another estimate"):
        ncv_torch.measure(transformer_run, **settings | {"beta": 6}, json=path, resume=True)
    resumed = ncv_torch.measure(transformer_run, **settings, json=path, resume=True)
    for one, other in zip(resumed.results, through.results, strict=True):
        assert (one.observables, one.correlation, one.warnings) == (
            other.observables,
            other.correlation,
            [],
        )
    assert list(tmp_path.iterdir()) == [path]


def test_sigterm_reports_what_there_is_and_exits_cleanly(tmp_path):
    words = "estimate.py --lattice triangular:3x1 --beta 4 --samples 1e12 --seed 1"
    process = start(
        *words.split(), "--checkpoint-minutes", 1e-3, "--json", tmp_path / "result.json"
    )
    wait_for((tmp_path / "result.json.checkpoint").exists, process)
    process.terminate()
    assert "WARNING interrupted" in finish(process)
    assert_agrees(ncv_torch.load_report(tmp_path / "result.json").results[0]["sign"], 0.01)
