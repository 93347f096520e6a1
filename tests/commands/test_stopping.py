import signal
import subprocess

import pytest

import ncv_torch
from ncv_torch import estimate
from ncv_torch.estimators.network import Network
from ncv_torch.methods.qmc.chain_job import ChainJob
from ncv_torch.samplers.rsse import Sampler

from helpers import at_call, codes, start, wait_for

SMALL = {"lattice": "triangular:3x1", "beta": [1, 2], "samples": 4000, "chains": 500, "seed": 1}
WORDS = "--lattice triangular:3x1 --beta 1 2 --samples 4000 --chains 500 --seed 1"


def signal_at(monkeypatch, owner, name, call, number=signal.SIGINT):
    at_call(monkeypatch, owner, name, call, lambda _: signal.raise_signal(number))


def test_sigterm_saves_and_then_reaches_the_caller_s_handler(tmp_path, monkeypatch):
    path = tmp_path / "result.json"
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(path.exists()))
    try:
        signal_at(monkeypatch, ChainJob, "round", 3, signal.SIGTERM)
        assert ncv_torch.measure(**SMALL, json=path).interrupted
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [True]


def test_sigterm_saves_and_then_ends_a_program_with_no_handler(tmp_path):
    path = tmp_path / "result.json"
    settings = SMALL | {"samples": 1e12, "json": str(path), "checkpoint_minutes": 1e-3}
    with start("-c", f"import ncv_torch; ncv_torch.measure(**{settings})") as process:
        wait_for((tmp_path / "result.json.checkpoint").exists, process)
        process.terminate()
        assert process.wait() == -signal.SIGTERM
    assert codes(ncv_torch.load_report(path).results[0]) == {"interrupted"}


@pytest.mark.parametrize(("stage", "call"), [("round", 3), ("prepare", 2)])
def test_an_interrupted_estimate_keeps_finished_files(stage, call, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = f"{WORDS} --json a.json --csv a.csv".split()
    assert estimate.main(words) == 0
    kept = {path: path.read_bytes() for path in tmp_path.iterdir()}
    signal_at(monkeypatch, ChainJob, stage, call)
    assert estimate.main(words) == 0
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert "a.partial.json" in capsys.readouterr().err
    assert (tmp_path / "a.partial.csv").exists()
    assert ncv_torch.load_report("a.partial.json").interrupted
    assert estimate.main([*words, "--resume"]) == 0
    assert not (tmp_path / "a.partial.json").exists()


@pytest.mark.parametrize(("owner", "name"), [(Sampler, "sweep"), (Network, "weigh")])
def test_the_warm_up_and_the_fit_end_at_the_signal(owner, name, loop_run, tmp_path, monkeypatch):
    went_on = []
    signal_at(monkeypatch, owner, name, 1)
    at_call(monkeypatch, owner, name, 2, went_on.append)
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(loop_run, samples=1e6, json=tmp_path / "a.json")
    assert not went_on
    assert (tmp_path / "a.json.checkpoint").exists()


def test_a_long_round_is_dropped_after_its_grace(tmp_path, monkeypatch):
    monkeypatch.setattr("ncv_torch.runtime.interruption.GRACE_SECONDS", -1)
    settings = SMALL | {"thin": 50, "samples": 1e5, "json": tmp_path / "a.json"}
    signal_at(monkeypatch, ChainJob, "round", 2)
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(**settings)
    assert ncv_torch.load_report(settings["json"]).results[0].samples == 500


def test_a_reader_that_leaves_early_gets_no_traceback():
    with start("estimate.py", *WORDS.split(), stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_failed_estimate_blocks_no_other_and_can_be_resumed(tmp_path, monkeypatch):
    def full_disk(*_):
        raise ncv_torch.UserError("The disk is full.")

    flags = {"lattice": "chain:4", "beta": [1, 2], "samples": 500, "json": tmp_path / "a.json"}
    for again in ({"resume": True}, {}, {"beta": 3, "pick_up": True}):
        with monkeypatch.context() as patch, pytest.raises(ncv_torch.UserError, match="disk"):
            patch.setattr("ncv_torch.commands.outputs.save_report", full_disk)
            ncv_torch.measure(**flags, seed=5)
        assert (ncv_torch.measure(**flags | again).seed == 5) == ("resume" in again)
        assert [x.name for x in tmp_path.glob("*checkpoint*")] == []
