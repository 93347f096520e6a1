"""--refine, on made-up curves from an independent diagonalization."""

import signal

import pytest

import ncv_torch
from ncv_torch import UserError, draw
from ncv_torch.fitting.rounds import Refiner
from ncv_torch.tools.reproduce.made_up import Molecule

from helpers import at_call, codes

TRUE = {"J1": 30.0, "J2": 22.0}
BUTTERFLY = Molecule(
    [1, 0.5, 1, 0.5], {(0, 1): "J1", (1, 2): "J1", (2, 3): "J1", (0, 2): "J2"}, TRUE, 2.15
)


def refined(folder, start, molecule=BUTTERFLY, files=("chi.csv", "m.csv"), coldest=2, **settings):
    magnet = molecule.write(folder, start, 1, coldest)
    settings = {"refine": list(start), "seed": 1} | settings
    return ncv_torch.measure(lattice=magnet, measured=[folder / x for x in files], **settings)


def assert_finds(report, truths, share):
    for name, truth in truths.items():
        found = report.refined[name]
        assert abs(found.mean - truth) < 4 * found.error < 4 * share * abs(truth), (name, found)


def test_it_needs_no_good_guess_and_writes_everything(tmp_path):
    (out := tmp_path / "out").mkdir()
    report = refined(tmp_path, {"J1": -200, "J2": 1}, json=out / "a.json", plot=out / "a.png")
    assert_finds(report, TRUE | {"g": 2.15}, 0.04)
    assert 0.6 < report.refinement.reduced_chi_square < 1.5
    # Two low levels cross near these couplings, and the other order fits nearly as well.
    [_, rival], found = report.refinement.minima, report.refined["J2"]
    assert codes(report.refinement) == {"other_minima"}
    assert 1 < abs(rival.couplings["J2"] - found.mean) < 3 * found.error
    assert ncv_torch.load_report(out / "a.json").refinement == report.refinement
    assert draw(report).get_suptitle() == "magnet.toml, method: exact"
    assert "correlations: J1 and J2" in ncv_torch.format_report(report)
    written = ncv_torch.make_lattice(out / "a.refined.toml")
    assert written.couplings[0] == pytest.approx(report.refined["J1"].mean)
    assert written.laboratory.g == pytest.approx(report.refined["g"].mean)
    assert "J1 = -200" in (tmp_path / "magnet.toml").read_text()


def test_hot_data_fix_the_curie_weiss_sum_alone(tmp_path):
    weak = BUTTERFLY._replace(couplings={"J1": 24.0, "J2": 8.0}, g=2.0)
    report = refined(tmp_path, {"J1": 5, "J2": 5}, weak, ["chi.csv"], 100, fix_g=True)
    assert set(report.refined) == {"J1", "J2"} and report.refined["J2"].mean is None
    [(name, found)] = report.refinement.combinations.items()
    assert "Curie-Weiss" in name and "not_fixed" in codes(report.refinement)
    assert abs(found.mean - (24 + 8 * 4 / 4.5)) < 3 * found.error < 5  # by the bonds' S(S + 1)


def test_a_symmetry_gives_another_minimum_until_a_bound_decides(tmp_path):
    row = Molecule([0.5] * 3, {(0, 1): "J1", (1, 2): "J2"}, {"J1": 40.0, "J2": -15.0}, 2.0)
    report = refined(tmp_path, {"J1": 20, "J2": -5}, row)
    assert_finds(report, {"J1": 40}, 0.05)
    assert any(x.couplings["J2"] == pytest.approx(40, rel=0.1) for x in report.refinement.minima)
    assert "other_minima" in codes(report.refinement)
    bounded = refined(tmp_path, {"J1": 20, "J2": -5}, row, bounds="J1=:0")
    assert_finds(bounded, {"J2": 40}, 0.05)


def test_a_model_that_does_not_fit_says_so_first_and_widens_its_errors(tmp_path):
    good, bad = (refined(tmp_path, {"J1": 20, "J2": x}, refine="J1") for x in (22, 21))
    assert ncv_torch.format_report(bad).split("\n\n")[1].startswith("WARNING bad_fit")
    assert bad.refined["J1"].error > 2 * good.refined["J1"].error


def test_it_resumes_with_lanczos(tmp_path, monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.spectra.lanczos.costs.DENSE_STATES", 60)
    ring = Molecule(
        [0.5] * 8,
        {(k, (k + 1) % 8): f"J{1 + k % 2}" for k in range(8)},
        {"J1": 30.0, "J2": 12.0},
        2.1,
    )
    settings = {"method": "lanczos", "refine": "J1", "json": tmp_path / "a.json", "vectors": 16}
    at_call(monkeypatch, Refiner, "_round", 2, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        refined(tmp_path, {"J1": 15, "J2": 12}, ring, **settings)
    assert_finds(
        refined(tmp_path, {"J1": 15, "J2": 12}, ring, resume=True, **settings), {"J1": 30}, 0.03
    )


def test_chains_alone_refine_a_magnet_with_no_small_stand_in(tmp_path, monkeypatch):
    monkeypatch.setattr("ncv_torch.commands.refine.OWN_GUIDE_BITS", 0)
    square = Molecule([0.5] * 4, {(k, (k + 1) % 4): "J1" for k in range(4)}, {"J1": 60.0}, 2.0)
    settings = {"method": "qmc", "samples": 2e4, "fix_g": True}
    assert_finds(
        refined(tmp_path, {"J1": 75}, square, ["chi.csv"], 100, **settings), {"J1": 60}, 0.1
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"refine": "j2"}, "Did you mean J2"),
        ({"refine": "J9"}, "no bond uses it"),
        ({"temperature_range": [230, 300]}, "has 4 unknowns"),
        ({"bounds": "J1=5"}, "NAME=LOW:HIGH"),
    ],
)
def test_what_it_refuses(tmp_path, settings, cause):
    with pytest.raises(UserError, match=cause):
        refined(tmp_path, TRUE | {"J9": 1}, files=["chi.csv"], **{"refine": list(TRUE)} | settings)
