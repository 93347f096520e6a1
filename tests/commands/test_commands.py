import json
import shutil

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ncv_torch
from ncv_torch import estimate, train
from ncv_torch.storage.locks import locked

from helpers import assert_agrees, snapshot, start

TRIANGLE = "--lattice triangular:3x1"


def strict(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_the_table_and_the_result_file(transformer_run, tmp_path, capsys):
    out = tmp_path / "new folder" / "result.json"
    assert (
        estimate.main(
            [str(transformer_run.path), "--samples", "1e4", "--seed", "1", "--json", str(out)]
        )
        == 0
    )
    printed = capsys.readouterr()
    stored = strict(out)
    assert [stored[key] for key in ("format", "model", "seed")] == [6, "transformer", 1]
    assert stored["lattice"].items() >= {"name": "triangular:3x1", "sites": 3, "bonds": 3}.items()
    [result] = stored["results"]
    assert result["samples"] == sum(result["bins"]["count"]) == 10_000 < result["sweeps"]
    assert set(result["seconds"]) == {"sampling", "model"}
    assert result["warnings"] == []
    for name in ("sign", "order_sign", "energy"):
        value = result["observables"][name]
        if name != "energy":  # whose raw error is widened for its faint sign
            assert value["variance_reduction"] == pytest.approx(
                (value["raw_error"] / value["error"]) ** 2
            )
        assert value["variance_reduction"] > 20
        assert abs(value["mean"] - value["exact"]) < 4 * value["error"]
    assert printed.out == ncv_torch.format_report(ncv_torch.load_report(out)) + "\n"
    assert "net gain of the energy" in printed.out
    assert printed.err == ""  # no bars in a log file
    assert [path.name for path in out.parent.iterdir()] == ["result.json"]


def test_a_plot_names_the_warnings():
    report = ncv_torch.measure(lattice="triangular:3x1", beta=2, samples=12, chains=4, seed=1)
    assert "too_few_bins" in ncv_torch.draw(report).get_suptitle()


def test_the_same_seed_gives_the_same_result(loop_run):
    first, again, other = (
        ncv_torch.measure(loop_run, samples=200, beta=0.5, seed=seed).results[0]
        for seed in (0, 0, 1)
    )
    assert first.observables == again.observables != other.observables


def test_an_estimate_stops_at_its_target_error():
    [result] = ncv_torch.measure(
        lattice="triangular:3x1", beta=3, target_error=5e-4, chains=1000, seed=1
    ).results
    assert_agrees(result["energy"], 5e-4)
    assert result["energy"].error > 3.5e-4


def test_minutes_replace_samples():
    report = ncv_torch.measure(lattice="triangular:3x1", beta=[2, 3], minutes=0.05, seed=1)
    assert [result.beta for result in report.results] == [2, 3]
    assert all(result.samples > 0 and not result.record.interrupted for result in report.results)


def test_too_few_minutes_do_not_skip_the_warm_up():
    report = ncv_torch.measure(lattice="triangular:4x3", beta=0.5, minutes=1e-3, chains=500, seed=1)
    assert_agrees(report.results[0]["energy"], 0.03)


@pytest.mark.slow
def test_the_paper_preset_trains_logs_and_estimates(tmp_path):
    words = f"{TRIANGLE} --beta 4 --preset paper --steps 3 --train-samples 32 --batch 16 --seed 1"
    with pytest.MonkeyPatch.context() as patch:  # validation would take most of the time
        patch.setattr("ncv_torch.training.trainer.VALIDATION_STRINGS", 32)
        assert train.main([*words.split(), "--out", str(tmp_path)]) == 0
    run = ncv_torch.load_run(tmp_path)
    config = run.config
    recipe = run.recipe
    assert (config.width, config.layers, config.heads, config.feedforward, config.dropout) == (
        128,
        4,
        4,
        512,
        0.1,
    )
    assert config.separate
    assert not config.priors
    assert (recipe.learning_rate, recipe.alpha) == (5e-5, 0)
    [result] = ncv_torch.measure(run, samples=600, seed=1, fit="paper").results
    assert_agrees(result["sign"], 0.06)

    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    logged = {
        "loss/denominator",
        "loss/numerator",
        "validation/gain",
        "throughput/strings_per_second",
    }
    assert logged <= set(board.Tags()["scalars"])
    assert board.Histograms("validation/log_q_over_weight")[-1].histogram_value.num > 0


@pytest.mark.parametrize("fixture", ["transformer_run", "loop_run"])
def test_tensorboard_shows_the_gain_and_the_acceptance(fixture, request):
    run = request.getfixturevalue(fixture)
    board = EventAccumulator(str(run.path / "tensorboard")).Reload()
    gains = [event.value for event in board.Scalars("validation/gain")]
    assert gains[-1] == pytest.approx(run.validation_gain, rel=1e-5)
    assert gains[-1] > 1.5 * gains[0]
    assert all(
        0.2 < board.Scalars(f"acceptance/{name}")[-1].value < 1
        for name in ("split", "merge", "twist")
    )


@pytest.mark.parametrize("command", ["train.py", "estimate.py"])
def test_help_is_grouped_and_loads_no_torch(command):
    process = start("-X", "importtime", command, "--help")
    output, imports = process.communicate()
    opening, _ = output.split("To describe the magnet:")
    assert opening.count(f"\n  {command} ") == 3
    assert process.returncode == 0
    assert "argparse" in imports
    assert " torch\n" not in imports


BAD_FOR_BOTH = [
    (f"{TRIANGLE} --beta 0", "positive"),
    (f"{TRIANGLE} --beta -1", "positive"),
    (f"{TRIANGLE} --beta nan", "finite"),
    (f"{TRIANGLE} --beta 1e9", "limit"),
    (f"{TRIANGLE} --beta two", "--beta"),
    (f"{TRIANGLE} --beta 1 --temperature 1", "exclude"),
    (f"{TRIANGLE} --beta 1 --chains 1e9", "limit"),
    (f"{TRIANGLE} --beta 1 --seed -1", "whole number"),
    (f"{TRIANGLE} --beta 1 --colour", "--colour"),
    (TRIANGLE, "temperature"),
    ("--lattice triangular:0x3 --beta 1", "at least 1"),
    ("--lattice triangular:1x1 --beta 1", "no bonds"),
    ("--lattice triangular:9999x9999 --beta 1", "limit"),
    ("--lattice triangular:40x40 --beta 5 --chains 1e6", "fewer --chains"),
    ("--lattice kagone:2x2 --beta 1", "Did you mean kagome:2x2"),
    ("--data missing.bin", "missing.bin"),
]
if not torch.cuda.is_available():
    BAD_FOR_BOTH.append((f"{TRIANGLE} --beta 1 --device cuda", "GPU"))
BAD = (
    [(train, f"{words} --out run --overwrite", cause) for words, cause in BAD_FOR_BOTH]
    + [(estimate, f"{words} --json kept.json", cause) for words, cause in BAD_FOR_BOTH]
    + [
        (train, f"{TRIANGLE} --beta 1", "--out"),
        (train, f"{TRIANGLE} --beta 1 --out run", "holds a run already"),
        (train, f"{TRIANGLE} --beta 1 --out . --overwrite", "not empty"),
        (train, f"{TRIANGLE} --beta 1 --out kept.json/run", "Cannot write"),
        (train, f"{TRIANGLE} --beta 1 --out kept.json", "Cannot write"),
        (train, f"{TRIANGLE} --beta 1 --out new --window 8", "--model loop"),
        (train, "--out run --resume --beta 7", "--beta differs"),
        (train, "--out new --resume", "does not exist"),
        (train, "--out new --init run --lattice triangular:2x2", "serves only"),
        (estimate, "run --samples 0", "whole number"),
        (estimate, "run --samples 1e12 --json kept.json/result.json", "Cannot write"),
        (estimate, "run --samples 1e12 --plot run", "must end in"),
        (estimate, "run --json run/run.json", "is an input"),
        (estimate, "run --lattice triangular:2x2", "serves only"),
        (estimate, "run --observables specific-heat", "Did you mean specific_heat"),
        (estimate, "run --resume --json kept.json", "no checkpoint"),
        (estimate, f"{TRIANGLE} --beta 1 --estimator model", "needs a run"),
        (estimate, f"{TRIANGLE} --beta 1 --estimator loopwize", "Did you mean loopwise"),
        (estimate, f"{TRIANGLE} --beta 1 --estimator loopwise --tilt 2", "--tilt"),
        (estimate, f"{TRIANGLE} --beta 1 --estimator loopwise --tilt 2,1,0.8", "Y,Z,U,V"),
        (estimate, f"{TRIANGLE} --beta 1 --spin 9", "so on to 8"),
        (estimate, f"{TRIANGLE} --beta 1 --set J1", "--set"),
        (estimate, f"{TRIANGLE} --beta 1 --size 4", "--size"),
        (estimate, f"{TRIANGLE} --measured kept.json", "with a unit"),
        (estimate, "missing", "does not exist"),
        (estimate, "--merge kept.json", "damaged"),
    ]
)


@pytest.fixture
def refused(transformer_run, tmp_path, monkeypatch, capsys):
    """Asserts status 2, one line that names the cause, and that no file has changed."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(transformer_run.path, "run")
    (tmp_path / "kept.json").write_text("an earlier result")

    def check(command, words, cause):
        before = snapshot(tmp_path)
        assert command.main(words.split()) == 2
        [message] = capsys.readouterr().err.splitlines()
        assert message.startswith("error: ")
        assert cause in message
        assert snapshot(tmp_path) == before

    return check


@pytest.mark.parametrize(
    ("command", "words", "cause"), BAD, ids=lambda x: getattr(x, "__name__", x)
)
def test_bad_input(refused, command, words, cause):
    refused(command, words, cause)


@pytest.mark.parametrize("name", ["run.json", "weights.pt", "checkpoint.pt"])
def test_a_run_folder_that_is_cut_short(refused, tmp_path, name):
    path = tmp_path / "run" / name
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    refused(
        *((train, "--out run --resume") if name == "checkpoint.pt" else (estimate, "run")), name
    )


def test_a_run_folder_of_a_newer_format(refused, tmp_path):
    path = tmp_path / "run" / "run.json"
    path.write_text(json.dumps(strict(path) | {"format": 99}))
    refused(estimate, "run", "Upgrade")


def test_two_processes_cannot_write_one_run(refused, tmp_path):
    with locked(tmp_path / "run" / ".lock", tmp_path):
        refused(train, "--out run --resume", "Another process")
