"""Experiment files, what the user knows, and the minima that count for less."""

import signal

import pytest

import ncv_torch
from ncv_torch import UserError
from ncv_torch.fitting.correction import Correction
from ncv_torch.tools.reproduce import refining

from helpers import CASES, ROOT, at_call, codes

FITS = CASES / "fits"


def fit(magnet, measured, names, **flags):
    files = [FITS / x for x in measured.split()]
    return ncv_torch.measure(
        lattice=FITS / f"{magnet}.toml", measured=files, refine=list(names), seed=1, **flags
    )


def assert_right(report, truths, share):
    for name, truth in truths.items():
        assert report.refined[name].error < share * abs(truth)
        assert abs(report.refined[name].mean - truth) < 3 * report.refined[name].error


@pytest.mark.parametrize(
    ("magnet", "truths"),
    [("dimer_g", {"J": 60, "gx": 2.05, "gz": 2.3}), ("ni2", {"J": -6, "D": 5, "g": 2.2})],
)
def test_each_file_of_an_experiment_has_its_own_conditions(magnet, truths):
    assert_right(fit(magnet, f"{magnet}_experiment.toml", truths), truths, 0.03)


def test_each_file_has_its_own_range_background_and_errors(tmp_path):
    (path := tmp_path / "experiment.toml").write_text(
        f"[[data]]\nfile = '{FITS / 'dimer_z.csv'}'\ndirection = 'z'\nbackground = 'none'\n"
        f"[[data]]\nfile = '{FITS / 'dimer_x.csv'}'\ndirection = 'x'\n"
        "temperature_range = [20, 200]\nerrors = '5%'\n"
    )
    report = ncv_torch.measure(
        lattice=FITS / "dimer_g.toml", measured=path, refine=["J", "gx", "gz"]
    )
    along_z, along_x = report.comparisons
    assert along_z.background.error == 0 < along_x.background.error
    assert len(along_x.curve.x) < len(along_z.curve.x)
    assert report.refined["gx"].error > 3 * report.refined["gz"].error


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no data file"),
        ("[[data]]\ndirection = 'z'", "needs its file"),
        ("[[data]]\nfile = 'a.csv'\ndirektion = 'z'", "Did you mean direction"),
        ("[[data]]\nfile = 'a.csv'\nmolar_mass = -1", "line 1: molar_mass must be positive"),
        ("[[data]]\nfile = 'missing.csv'", "missing.csv"),
    ],
)
def test_what_an_experiment_file_may_get_wrong(text, cause, tmp_path):
    (tmp_path / "experiment.toml").write_text(text)
    with pytest.raises(UserError, match=cause):
        ncv_torch.measure(lattice=FITS / "dimer.toml", measured=tmp_path / "experiment.toml")


@pytest.mark.parametrize(
    ("magnet", "table", "truth"), [("fit105", "fit105b.csv", 115.9), ("fit56", "fit56.csv", 0.31)]
)
def test_a_minimum_with_an_implausible_g_is_listed_but_does_not_count(magnet, table, truth):
    report = fit(magnet, table, ["J1", "J2"])
    assert_right(report, {"J1": truth}, 0.25)
    assert [x.g > 2.5 for x in report.refinement.minima if not x.is_plausible] == [True]


def test_what_is_known_of_a_name_joins_the_data():
    report = fit("fit56", "fit56.csv", ["J1", "J2"], known=["J2=-40+-2", "g=2.17(1)"])
    assert report.refined["J2"].mean == pytest.approx(-40, abs=2)
    assert report.refined["J2"].error == pytest.approx(2, rel=0.3)
    with pytest.raises(UserError, match="NAME=VALUE"):
        fit("fit56", "fit56.csv", ["J1"], known="J1=3")


def test_couplings_that_can_be_exchanged_are_named():
    report = fit("fit159", "fit159.csv fit159_m.csv", ["J1", "J2", "J3"])
    assert "J2 and J3 can be exchanged" in ncv_torch.format_report(report)


@pytest.mark.slow
def test_an_anisotropic_plane_in_fields_is_stopped_and_resumed(tmp_path, monkeypatch):
    """The benchmark `crystal_fits` refines all three names, which takes too long here."""
    truths = {"Jz": 3}
    flags = {
        "set": {"Jxy": 2, "Jz": 2.2, "gc": 4.5},
        "chains_above": 99,
        "size": "bulk",
        "direction": "z",
        "json": tmp_path / "a.json",
        "plot": tmp_path / "a.png",
        "rounds": 4,
    }
    at_call(
        monkeypatch, Correction, "_take_slopes", 1, lambda _: signal.raise_signal(signal.SIGINT)
    )
    with pytest.raises(KeyboardInterrupt):
        fit("xxz", "xxz_C.csv", truths, **flags)
    stopped = ncv_torch.load_report(tmp_path / "a.json")
    assert stopped.refined["Jz"].mean is None
    assert stopped.refined["Jz"].best == pytest.approx(3, rel=0.2)
    assert (tmp_path / "a.png").exists()
    assert_right(fit("xxz", "xxz_C.csv", truths, resume=True, **flags), truths, 0.2)


@pytest.mark.slow
def test_data_that_are_too_cold_are_refused_with_the_temperature_that_would_do(tmp_path):
    (path := tmp_path / "cold.csv").write_text(
        "T (K),C (J/(mol K))\n" + "".join(f"0.0{k},0.0{k}\n" for k in range(2, 9))
    )
    with pytest.raises(UserError, match=r"Data above about \d"):
        ncv_torch.measure(
            lattice=FITS / "xxz.toml",
            size="bulk",
            measured=path,
            refine="Jz",
            bounds="Jz=2:3",
            method="exact",
            direction="z",
        )


def test_a_fit_on_a_small_torus_warns_of_its_size():
    assert "torus_size" in codes(fit("ladder", "ladder_chi.csv", ["Jr"], size="3").refinement)


def test_a_chain_of_wide_blocks_is_not_left_to_the_matrix_product_state(tmp_path, monkeypatch):
    """Its first run alone would take minutes."""
    (path := tmp_path / "wide.toml").write_text(
        'unit = "K"\nspin = 1.5\ncell = [[1]]\nsite = [{position = [0]}]\n'
        'bond = [{distance = 1, J = "J"}, {distance = 2, J = 1}]\ncouplings = {J = 5}'
    )

    def stop(runner, _):
        raise UserError(f"is_chain is {runner.plan.is_chain}")

    monkeypatch.setattr("ncv_torch.fitting.runner.Runner._refined", stop)
    flags = {"size": "bulk", "measured": FITS / "ladder_chi.csv"}
    with pytest.raises(UserError, match="is_chain is False"):
        ncv_torch.measure(lattice=path, refine="J", **flags)
    with pytest.raises(UserError, match="is_chain is True"):
        ncv_torch.measure(lattice=FITS / "ladder.toml", refine="Jr", **flags)


def test_a_fit_whose_rounds_end_before_it_reaches_its_points_shows_its_best_values():
    report = fit("xxz", "xxz_C.csv", ["Jxy", "Jz", "gc"], size="bulk", direction="z", rounds=1)
    assert "not_converged" in codes(report.refinement)
    assert "not_fixed" not in codes(report.refinement)
    assert report.refined["Jz"].mean is None
    assert report.refined["Jz"].best == pytest.approx(3, rel=0.3)


def test_the_fit_of_the_hot_points_stands_if_the_rounds_end_early():
    report = ncv_torch.measure(
        lattice=ROOT / "examples/made_up.toml", size="bulk", measured=ROOT / "examples/made_up.dat",
        refine=["J1", "J2"], bounds="J2=:12", rounds=1, seed=1,
    )  # fmt: skip
    assert codes(report.refinement) == {"points_unfinished"}
    assert_right(report, {"J1": 24, "J2": 7}, 0.2)


@pytest.mark.slow
def test_an_xy_chain_in_strong_fields_keeps_its_cold_points(monkeypatch):
    """Its rough model once hid the field from the high levels, and Jx came out 18 errors off."""
    monkeypatch.setattr(refining, "ANISOTROPIC_MINUTES", None)
    found = refining._crystal("XY chain in fields", "XY chain in fields 1")
    assert "cold_points_left_out" not in found["warnings"]
    for truth, mean, error in found["values"].values():
        assert error < 0.05 * abs(truth)
        assert abs(mean - truth) < 3 * error


@pytest.mark.slow
def test_couplings_that_the_models_own_errors_leave_open_are_not_blamed_on_the_data():
    flags = {"size": "bulk", "direction": "z", "rounds": 2}
    report = fit("xxz", "xxz_C.csv", ["Jxy", "Jz", "gc"], **flags)
    [message] = [x.message for x in report.refinement.warnings if x.code == "not_fixed"]
    assert "More --minutes" in message
    assert "colder points" not in message


def test_a_minimum_of_the_series_is_not_dropped_with_a_step_that_stopped_short_of_it():
    """The first step from the file's values ends near the true minimum, but on its slope."""
    flags = {"size": "bulk", "background": "none", "chains_above": 1e9, "rounds": 2}
    report = fit("two_minima", "two_minima.csv", ["J1", "J2"], **flags)
    found = [x.couplings for x in report.refinement.minima]
    assert pytest.approx({"J1": 14.205, "J2": -3.652}, abs=1) in found


def test_a_ferromagnetic_chain_is_found_although_a_short_ring_saturates():
    flags = {"size": "bulk", "background": "none", "rounds": 4}
    report = fit("ferro_chain", "ferro_chain.csv", ["J1", "J2"], **flags)
    assert_right(report, {"J1": -49.68, "J2": -18.75}, 0.2)
