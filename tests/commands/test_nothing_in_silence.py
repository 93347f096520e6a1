"""No flag or key is ignored in silence, and no stored result is passed off for another."""

import resource
import shutil

import pytest

import ncv_torch
from ncv_torch import UserError, estimate

from helpers import CASES, ROOT, start

RING = {"lattice": "chain:4", "beta": 1}
SAMPLED = RING | {"samples": 200}
FITTED = {"lattice": CASES / "dimer.toml", "measured": CASES / "chi.csv", "method": "exact"}
HEAT = {"lattice": CASES / "fits/dimer.toml", "measured": CASES / "fits/dimer_C.csv", "refine": "J"}


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        (SAMPLED, "direction", "x"),
        (SAMPLED, "target", "susceptibility"),
        (SAMPLED, "checkpoint_minutes", 5),
        (SAMPLED, "stopped_status", 9),
        (SAMPLED | {"estimator": "auto"}, "effort", 2),
        (RING | {"method": "exact"}, "samples", 100),
        (RING | {"method": "exact"}, "minutes", 1),
        (RING | {"method": "exact"}, "seed", 1),
        (RING | {"method": "exact"}, "thin", 2),
        (RING | {"method": "exact"}, "no_exact", True),
        (RING | {"method": "series"}, "target_error", 0.1),
        (RING | {"method": "series"}, "processes", 2),
        (RING | {"method": "auto"}, "vectors", 8),
        (RING | {"method": "auto"}, "order", 6),
        (RING | {"method": "auto"}, "chains", 8),
        (RING | {"method": "auto"}, "estimator", "loopwise"),
        ({"lattice": "chain:4", "levels": 2}, "field", 1),
        (FITTED, "phonons", 1),
        (FITTED, "columns", ["T (K)", "chi (emu/mol)"]),
        (FITTED, "molar_mass", 100),
        (HEAT, "background", 1e-4),
    ],
)
def test_a_flag_that_cannot_apply_gets_one_notice(flags, name, value, caplog):
    ncv_torch.measure(**flags)
    assert "has no effect" not in caplog.text
    ncv_torch.measure(**flags | {name: value})
    assert caplog.text.count("has no effect") == 1
    assert f"--{name.replace('_', '-')} has no effect" in caplog.text


def test_a_training_that_goes_on_names_what_it_cannot_change(caplog, tmp_path):
    run = ncv_torch.fit(lattice="triangular:3x1", beta=1, steps=1, out=tmp_path / "a")
    ncv_torch.fit(out=run, resume=True, steps=2, batch=8)
    ncv_torch.fit(init=run, out=tmp_path / "b", steps=1, no_priors=True)
    assert "--batch has no effect" in caplog.text
    assert "--no-priors has no effect" in caplog.text


def test_merging_and_listing_name_what_they_leave_aside(tmp_path, caplog, capsys):
    ncv_torch.measure(**SAMPLED, json=tmp_path / "a.json")
    ncv_torch.measure(merge=tmp_path / "a.json", seed=3)
    assert "--seed has no effect" in caplog.text
    magnet = str(ROOT / "examples/made_up.toml")
    assert estimate.main(["--lattice", magnet, "--list-bonds", "5", "--beta", "1"]) == 0
    assert "--beta has no effect" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("top", "in_bond", "notice"),
    [
        ("single_ion = 3", "", "single_ion on a spin 1/2 is a constant"),
        ("g = 2.2", "", "g has no effect"),
        ("formula_units = 2", "", "formula_units has no effect"),
        ("", ", tolerance = 0.1", "tolerance has no effect"),
    ],
)
def test_a_key_that_cannot_apply_gets_one_notice(top, in_bond, notice, tmp_path, caplog):
    path = tmp_path / "a.toml"
    path.write_text(f"{top}\nsite = [{{}}, {{}}]\nbond = [{{sites = [0, 1], J = 1{in_bond}}}]\n")
    ncv_torch.measure(lattice=path, beta=1, method="exact")
    assert caplog.text.count(notice) == 1


@pytest.fixture
def refinement(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("dimer.toml", "chi.csv"):
        shutil.copy(CASES / name, name)
    flags = {"lattice": "dimer.toml", "measured": "chi.csv", "refine": "J", "json": "a.json"}
    return flags | {"pick_up": True}


def test_a_finished_refinement_is_picked_up(refinement, caplog):
    first = ncv_torch.measure(**refinement)
    assert ncv_torch.measure(**refinement).refined == first.refined
    assert "is finished" in caplog.text


def test_picking_up_names_what_has_changed(refinement, tmp_path):
    ncv_torch.measure(**refinement)
    stored = (tmp_path / "a.json").read_bytes()
    for flags in ({"bounds": "J=0:5"}, {"fix_g": True}, {"background": "none"}, {"errors": "1%"}):
        with pytest.raises(UserError, match=f"changed: --{next(iter(flags)).replace('_', '-')}"):
            ncv_torch.measure(**refinement | flags)
    table = tmp_path / "chi.csv"
    table.write_text("\n".join(table.read_text().splitlines()[:-1]))
    with pytest.raises(UserError, match="changed: the measured curves"):
        ncv_torch.measure(**refinement)
    assert (tmp_path / "a.json").read_bytes() == stored


def test_picking_up_sees_another_g_and_not_a_comment(tmp_path):
    path = tmp_path / "a.toml"
    text = 'unit = "K"\ng = 2\nsite = [{}, {}]\nbond = [{sites = [0, 1], J = 1}]\n'
    flags = {"lattice": path, "beta": 1, "field": 1, "method": "exact", "json": tmp_path / "a.json"}
    for comment in ("", "# a remark\n"):
        path.write_text(comment + text)
        ncv_torch.measure(**flags, pick_up=True)
    path.write_text(text.replace("g = 2", "g = 2.2"))
    with pytest.raises(UserError, match="changed: g, the units"):
        ncv_torch.measure(**flags, pick_up=True)


def test_a_stopped_fit_does_not_go_on_with_other_data(refinement, monkeypatch):
    def full_disk(*_):
        raise UserError("The disk is full.")

    flags = refinement | {"pick_up": False}
    with monkeypatch.context() as patch, pytest.raises(UserError, match="disk"):
        patch.setattr("ncv_torch.commands.outputs.save_report", full_disk)
        ncv_torch.measure(**flags)
    with pytest.raises(UserError, match="changed: the measured curves"):
        ncv_torch.measure(**flags, resume=True, temperature_range=[10, 1000])


@pytest.mark.parametrize("more", [["--refine", "J"], []])
def test_a_stray_word_is_named(more, capsys):
    words = ["--lattice", str(CASES / "dimer.toml"), "--measured", str(CASES / "chi.csv")]
    assert estimate.main([*words, "--direction", "z", "x", *more]) == 2
    assert "'x', which was taken for a run folder" in capsys.readouterr().err


def test_the_help_states_the_default_estimator(capsys):
    with pytest.raises(SystemExit):
        estimate.main(["--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "default: auto with --measured or wherever the method is auto" in text


def test_lanczos_heeds_the_limit_of_the_shell():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (5_000_000 * 1024,) * 2)

    words = ["--lattice", "chain:32", "--method", "lanczos", "--beta", "1"]
    process = start("estimate.py", *words, preexec_fn=limit)
    _, errors = process.communicate(timeout=100)
    assert process.returncode == 2, errors
    assert "Lanczos on chain:32 needs about" in errors
