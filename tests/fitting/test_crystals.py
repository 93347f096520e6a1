import numpy as np
import pytest

import ncv_torch

from helpers import ROOT, codes

CHAIN = """unit = "K"
cell = [[1]]
g = {g}
site = [{{position = [0]}}]
bond = [{{distance = 1, J = "J1"}}, {{distance = 2, J = "J2"}}]
[couplings]
J1 = {J1}
J2 = {J2}
"""


def made_up(folder, coldest):
    """chi and C of a ring of twelve by diagonalization, which is the chain's where it is hot."""
    (path := folder / "chain.toml").write_text(CHAIN.format(g=2.15, J1=40, J2=12))
    temperatures = np.geomspace(coldest, 300, 40)
    noise = np.random.default_rng(0)
    results = ncv_torch.measure(
        lattice=path, size="12", method="exact", temperature=list(temperatures),
        observables=["susceptibility", "specific_heat"],
    ).results  # fmt: skip
    heads = {"molar_susceptibility": "chi (cm3/mol)", "molar_heat": "C (J/(mol K))"}
    for name, head in heads.items():
        rows = [(1 / x.beta, x[name].mean * noise.normal(1, 0.002)) for x in results]
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header=f"T (K),{head}", comments="")
    path.write_text(CHAIN.format(g=2, J1=-5, J2=1))
    return {"lattice": path, "size": "bulk", "measured": [folder / f"{x}.csv" for x in heads]}


@pytest.mark.parametrize("names", [["J1", "J2"], ["J1"]], ids=["both", "one held"])
def test_hot_points_are_fitted_by_the_series_with_no_guess(names, tmp_path):
    held = {} if "J2" in names else {"J2": 12}
    report = ncv_torch.measure(**made_up(tmp_path, 35), refine=names, set=held, method="series")
    assert {x.method for x in report.results} == {"series"}
    assert not codes(report.refinement)
    for name in (*names, "g"):
        found = report.refined[name]
        truth = {"J1": 40, "J2": 12, "g": 2.15}[name]
        assert abs(found.mean - truth) < 3 * found.error < 0.1 * truth


@pytest.mark.slow
def test_points_past_the_series_are_left_out_and_spoil_nothing(tmp_path):
    report = ncv_torch.measure(**made_up(tmp_path, 2), refine=["J1", "J2"], method="series")
    chi = report.comparisons[0]
    lost = [x for x, y in zip(chi.curve.x, chi.fitted, strict=True) if y is None]
    assert 12 < max(lost) < 35
    assert abs(report.refined["J1"].mean - 40) < 3 * report.refined["J1"].error < 2


def test_too_cold_a_curve_is_refused_by_the_series(tmp_path):
    flags = made_up(tmp_path, 2) | {"refine": ["J1", "J2"], "method": "series"}
    with pytest.raises(ncv_torch.UserError, match="hot enough for the series"):
        ncv_torch.measure(**flags, temperature_range=[2, 6])


def test_a_chain_is_fitted_at_every_point_from_a_wrong_sign(tmp_path):
    report = ncv_torch.measure(**made_up(tmp_path, 12), refine=["J1", "J2"], seed=1)
    assert all(None not in x.fitted for x in report.comparisons)
    assert not codes(report.refinement)
    for name, truth in (("J1", 40), ("J2", 12)):
        assert abs(report.refined[name].mean - truth) < 3 * report.refined[name].error < 2
    assert report.refinement.notes[0].startswith("J1 rests mostly on curve")
    line = np.array(report.comparisons[0].line[1])
    assert abs(np.diff(line, 2)).max() < 3e-4 * line.max()


@pytest.mark.slow
def test_points_below_a_transition_that_the_model_lacks_are_left_out(tmp_path):
    flags = made_up(tmp_path, 35)
    path = flags["measured"][0]
    head = "T (K),chi (cm3/mol)"
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    table[:, 1] *= np.minimum(table[:, 0] / 55, 1)
    np.savetxt(path, table, delimiter=",", header=head, comments="")
    report = ncv_torch.measure(**flags, refine="J1", set={"J2": 12})
    [chi, _] = report.comparisons
    found = report.refined["J1"]
    lost = [x for x, y in zip(chi.curve.x, chi.fitted, strict=True) if y is None]
    assert "cold_points_left_out" in codes(report.refinement)
    assert 48 < max(lost) < 65
    assert abs(found.mean - 40) < 3 * found.error < 3


@pytest.mark.slow
def test_an_alternating_chain_s_couplings_may_exchange_their_names_and_are_still_fixed(tmp_path):
    """The points are too cold for the series to decide, so the search runs on a small ring."""
    flags = {"lattice": ROOT / "examples/copper_nitrate.toml", "set": {"J": 5, "K": 1.5}}
    results = ncv_torch.measure(
        **flags, size="6", method="exact", temperature=list(np.geomspace(0.8, 2, 20)),
        observables="specific_heat",
    ).results  # fmt: skip
    rows = [(1 / x.beta, x["molar_heat"].mean) for x in results]
    path = tmp_path / "heat.csv"
    np.savetxt(path, rows, delimiter=",", header="T (K),C (J/(mol K))", comments="")
    report = ncv_torch.measure(
        lattice=flags["lattice"], size="bulk", measured=path, refine=["J", "K"], seed=1,
        bounds=["J=0:", "K=0:"], background="none", errors="0.3%",
    )  # fmt: skip
    for name, truth in flags["set"].items():
        assert abs(report.refined[name].mean - truth) < 3 * report.refined[name].error < 0.5
