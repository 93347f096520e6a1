"""--refine, on made-up curves from an independent diagonalization."""

import csv
import signal

import numpy as np
import pytest

import ncv_torch
from ncv_torch import UserError, draw
from ncv_torch.fitting.true_model import TrueModel
from ncv_torch.tools.reproduce.made_up import MadeUpMolecule

from helpers import CASES, at_call, codes

TRUE = {"J1": 30.0, "J2": 22.0}
BUTTERFLY = MadeUpMolecule(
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
    assert_finds(report, TRUE | {"g": 2.15}, 0.07)
    assert 0.6 < report.refinement.reduced_chi_square < 1.5
    text = ncv_torch.format_report(report)
    assert text.count(f"g = {report.refined['g']}") == 1
    rows = list(csv.DictReader((out / "a.curves.csv").read_text().splitlines()))
    assert [float(x["fitted"]) for x in rows] == [y for x in report.comparisons for y in x.fitted]
    assert float(rows[-1]["field"]) == 7
    assert rows[-1]["unit"] == "mu_B"
    assert ncv_torch.load_report(out / "a.json").refinement == report.refinement
    assert draw(report).get_suptitle().startswith("magnet.toml, method: exact")
    assert "correlations: J1 and J2" in ncv_torch.format_report(report, verbose=True)
    written = ncv_torch.make_lattice(out / "a.refined.toml")
    assert written.couplings[0] == pytest.approx(report.refined["J1"].mean)
    assert written.laboratory.g == pytest.approx(report.refined["g"].mean)
    assert "J1 = -200" in (tmp_path / "magnet.toml").read_text()


def test_another_minimum_is_listed_once_and_leaves_the_couplings_open(tmp_path):
    """An isosceles triangle has the same two doublets if they change places."""
    triangle = MadeUpMolecule(
        [0.5] * 3, {(0, 1): "J1", (1, 2): "J1", (0, 2): "J2"}, {"J1": 40.0, "J2": 10.0}, 2.0
    )
    report = refined(tmp_path, {"J1": 30, "J2": 20}, triangle)
    found = sorted((x.couplings["J1"], x.couplings["J2"]) for x in report.refinement.minima)
    assert np.array(found) == pytest.approx(np.array([(20, 50), (40, 10)]), abs=4)
    assert report.refined["J2"].mean is None
    assert report.refined["J2"].best == report.refinement.minima[0].couplings["J2"]
    assert ncv_torch.format_report(report).count("other_minima") == 1


def test_hot_data_fix_the_curie_weiss_sum_alone(tmp_path):
    weak = BUTTERFLY._replace(couplings={"J1": 24.0, "J2": 8.0}, g=2.0)
    report = refined(tmp_path, {"J1": 5, "J2": 5}, weak, ["chi.csv"], 100, fix_g=True)
    assert set(report.refined) == {"J1", "J2"}
    assert report.refined["J2"].mean is None
    [(name, found)] = report.refinement.combinations.items()
    assert "Curie-Weiss" in name
    assert "not_fixed" in codes(report.refinement)
    assert "at best, but not fixed" in ncv_torch.format_report(report)
    assert report.refined["J2"].best
    assert abs(found.mean + (24 * 4.5 + 8 * 4) / 8.25) < 3 * found.error < 5  # by S(S + 1)


def test_exchanged_couplings_are_one_minimum_whose_order_the_file_or_a_bound_decides(tmp_path):
    row = MadeUpMolecule([0.5] * 3, {(0, 1): "J1", (1, 2): "J2"}, {"J1": 40.0, "J2": -15.0}, 2.0)
    report = refined(tmp_path, {"J1": 20, "J2": -5}, row)
    assert_finds(report, {"J1": 40}, 0.05)
    assert len(report.refinement.minima) == 1
    assert not codes(report.refinement)
    assert_finds(refined(tmp_path, {"J1": -5, "J2": 20}, row), {"J2": 40}, 0.05)
    assert_finds(refined(tmp_path, {"J1": 20, "J2": -5}, row, bounds="J1=:0"), {"J2": 40}, 0.05)


def test_a_model_that_does_not_fit_says_so_in_its_answer_and_widens_its_errors(tmp_path):
    weak = BUTTERFLY._replace(couplings={"J1": 24.0, "J2": 8.0})
    good, bad = (refined(tmp_path, {"J1": 20, "J2": x}, weak, refine="J1") for x in (8, 2))
    *_, answer, warnings = ncv_torch.format_report(bad).split("\n\n")
    assert answer.startswith("Refined values, of a BAD FIT:")
    assert warnings.startswith("WARNING bad_fit")
    assert ncv_torch.format_report(bad).count("bad_fit") == 1
    assert bad.refined["J1"].error > 2 * good.refined["J1"].error


@pytest.mark.parametrize(
    ("magnet", "files", "flags", "truths", "share"),
    [
        ("seven_spins", "seven_spins_*", {}, {"Ja": 22.97, "Jb": 4.58, "Jc": -2.57}, 0.03),
        ("named_g", "named_g.csv", {}, {"J": 59.2, "gCo": 2.3}, 0.03),
        ("dimer", "dimer_chi_t.csv", {"set": "J=-5", "bounds": "J=0:50"}, {"J": 19.99}, 0.002),
        ("dimer", "dimer_chi_t.csv", {"set": "J=0"}, {"J": 19.99}, 0.002),
        ("nickel", "nickel_*", {}, {"D": 6.0, "E": 1.2, "g": 2.22}, 0.1),
        ("nickel", "nickel_*", {"set": ["D=-5", "E=-2"]}, {"D": 6.0, "E": 1.2}, 0.1),
        ("dimer", "errors_too_large.dat", {}, {"J": 11.0}, 0.002),
    ],
)
def test_the_known_couplings_of_each_case(magnet, files, flags, truths, share):
    report = ncv_torch.measure(
        lattice=CASES / f"{magnet}.toml", measured=sorted(CASES.glob(files)), refine=list(truths),
        **flags,
    )  # fmt: skip
    assert_finds(report, truths, share)
    assert not codes(report.refinement)
    assert "gCo" not in report.refinement.units


def test_errors_that_are_too_large_hide_no_wrong_coupling_unless_the_user_trusts_them():
    flags = {"lattice": CASES / "dimer.toml", "measured": CASES / "errors_too_large.dat"}
    found = ncv_torch.measure(**flags, method="exact").comparison
    assert "bad_fit" in codes(found)
    assert found.noise < 0.002 < 0.01 < found.misfit
    assert "bad_fit" not in codes(
        ncv_torch.measure(**flags, method="exact", errors="file").comparison
    )


def dimer(folder, chi, count=40, terms="", couplings="", noise=0.002, **flags):
    """Refine a dimer whose chi is a function of T and of Bleaney and Bowers' chi at J = 20 K."""
    x = np.geomspace(3, 300, count)
    y = chi(x, 2 * 0.375148 * 4 / x / (3 + np.exp(20 / x)))
    rows = np.c_[x, y * np.random.default_rng(0).normal(1, noise, count)]
    np.savetxt(folder / "chi.csv", rows, delimiter=",", header="T (K),chi (cm3/mol)", comments="")
    text = (CASES / "dimer.toml").read_text().replace("g = 2.1", "g = 2")
    (folder / "a.toml").write_text(
        f"{terms}\n" + text.replace("[couplings]", f"[couplings]\n{couplings}")
    )
    flags = {"refine": ["J", couplings.partition("=")[0]] if couplings else ["J"]} | flags
    return ncv_torch.measure(lattice=folder / "a.toml", measured=folder / "chi.csv", **flags)


@pytest.mark.parametrize(
    ("chi", "term", "value"),
    [
        (lambda x, y: 1 / (1 / y + 6 / (0.375148 * 4)), "mean_field", 6),
        (lambda x, y: y * x / (x + 2), "weiss", -2),
    ],
    ids=["mean_field", "weiss"],
)
def test_a_term_between_the_molecules_is_missed_and_then_found(chi, term, value, tmp_path):
    [advice] = [x for x in dimer(tmp_path, chi).refinement.warnings if x.code == "missing_term"]
    assert "between molecules" in advice.message
    report = dimer(tmp_path, chi, terms=f'{term} = "t"', couplings="t=0")
    assert_finds(report, {"J": 20, "t": value}, 0.15)


def test_a_background_is_fitted_held_or_missed(tmp_path):
    def chi(x, y):
        return y + 4e-4

    assert_finds(dimer(tmp_path, chi, background=4e-4), {"J": 20, "g": 2}, 0.003)
    assert dimer(tmp_path, chi).comparison.background.mean == pytest.approx(4e-4, rel=0.1)
    assert "--background fit" in ncv_torch.format_report(dimer(tmp_path, chi, background="none"))


def test_stated_errors_set_the_errors_of_the_couplings(tmp_path):
    small, large = (dimer(tmp_path, lambda x, y: y, errors=x).refined["J"] for x in ("0.2%", "2%"))
    assert 4 < large.error / small.error < 12
    assert "bad_fit" in codes(dimer(tmp_path, lambda x, y: y, errors=1e-7).refinement)


def test_a_long_sweep_is_averaged_and_keeps_every_point(tmp_path):
    report = dimer(tmp_path, lambda x, y: y, 20_000)
    assert_finds(report, {"J": 20}, 2e-4)
    assert len(report.comparison.fitted) == 20_000
    assert report.refinement.reduced_chi_square == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_it_resumes_with_lanczos(tmp_path, monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.spectra.lanczos.costs.DENSE_STATES", 60)
    ring = MadeUpMolecule(
        [0.5] * 8,
        {(k, (k + 1) % 8): f"J{1 + k % 2}" for k in range(8)},
        {"J1": 30.0, "J2": 12.0},
        2.1,
    )
    settings = {"method": "lanczos", "refine": "J1", "json": tmp_path / "a.json", "vectors": 16}
    at_call(monkeypatch, TrueModel, "solve", 2, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        refined(tmp_path, {"J1": 15, "J2": 12}, ring, **settings)
    assert_finds(
        refined(tmp_path, {"J1": 15, "J2": 12}, ring, resume=True, **settings), {"J1": 30}, 0.03
    )


def test_chains_alone_refine_a_magnet_with_no_small_stand_in(tmp_path, monkeypatch):
    square = MadeUpMolecule(
        [0.5] * 4, {(k, (k + 1) % 4): "J1" for k in range(4)}, {"J1": 60.0}, 2.0
    )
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


@pytest.mark.parametrize(
    ("name", "truths"),
    [("long_valley", [-12.66, -6.99, -20.10]), ("hidden_misfit", [32.57, 5.76, 51.33])],
)
def test_couplings_far_from_the_best_that_fit_as_well_are_covered(name, truths):
    """The first lie along a curved valley. The second's curves are bent by 1%, which a wrong
    minimum absorbs."""
    curves = sorted(CASES.glob(f"{name}_*.csv"))
    names = ["J1", "J2", "J3"]
    report = ncv_torch.measure(lattice=CASES / f"{name}.toml", measured=curves, refine=names)
    for coupling, truth in zip(names, truths, strict=True):
        found = report.refined[coupling]
        assert found.mean is None or abs(found.mean - truth) < 3 * found.error
    assert "not_fixed" in codes(report.refinement)


@pytest.mark.parametrize("background", ["fit", "none"])
def test_a_comparison_with_g_held_has_no_unknown_to_search_for(background):
    report = ncv_torch.measure(
        lattice=CASES / "dimer.toml", set={"J": 20}, measured=CASES / "dimer_chi_t.csv",
        method="exact", fix_g=True, background=background,
    )  # fmt: skip
    assert report.comparison.g is None
    assert max(map(abs, report.comparison.residuals)) < 4
    assert "chi^2" in ncv_torch.format_report(report)


def test_c_gets_a_constant_only_if_it_is_asked_for(tmp_path):
    flags = {"lattice": CASES / "fits/dimer.toml", "refine": "J"}
    plain = ncv_torch.measure(**flags, measured=CASES / "fits/dimer_C.csv")
    assert (plain.comparison.background.mean, plain.comparison.background.error) == (0, 0)
    curve = plain.comparison.curve
    rows = "".join(f"{x},{y + 3}\n" for x, y in zip(curve.x, curve.y, strict=True))
    (tmp_path / "a.csv").write_text(f"T (K),C (J/(mol K))\n{rows}")
    lifted = ncv_torch.measure(**flags, measured=tmp_path / "a.csv", background="fit")
    assert lifted.comparison.background.mean == pytest.approx(3, abs=0.05)
    assert "large_background" in codes(lifted.refinement)
    assert "large_background" not in codes(plain.refinement)


@pytest.mark.parametrize("errors", ["auto", "1%"])
def test_the_errors_match_the_scatter_of_repeated_measurements(errors, tmp_path):
    """Forty noisy copies of a dimer's chi. The errors also allow for a misfit, so z is below 1."""
    random = np.random.default_rng(1)
    temperatures = np.geomspace(3, 60, 12)
    truth = 2 * 0.375148 * 2**2 / temperatures / (3 + np.exp(10 / temperatures))
    pulls = []
    for _ in range(40):
        noisy = truth * (1 + 0.01 * random.normal(size=len(truth)))
        rows = np.c_[temperatures, noisy]
        np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="T (K),chi (emu/mol)")
        flags = {"measured": tmp_path / "a.csv", "refine": "J", "errors": errors}
        found = ncv_torch.measure(lattice=CASES / "fits/dimer.toml", **flags).refined["J"]
        pulls.append((found.mean - 10) / found.error)
    assert 0.25 < np.sqrt(np.mean(np.square(pulls))) < 0.8
