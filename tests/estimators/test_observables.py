import csv
import math

import pytest
import torch

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.magnets.momenta import geometry_of

from helpers import RING, SAWTOOTH, assert_agrees, codes

EVERYTHING = ["specific_heat", "susceptibility", "correlation", "structure_factor"]


def check_spins(lattice, result, largest):
    """Against exact diagonalization, with S(q) summed here, and the sum rules within the run."""
    exact = ncv_torch.exact_values(lattice, result.beta, True)
    sites = lattice.sites
    by_pair = {value.sites: value for value in result.correlation}
    assert list(by_pair) == [(i, j) for i in range(sites) for j in range(i + 1, sites)]
    for pair, value in by_pair.items():
        assert value.exact == pytest.approx(float(exact.correlation[pair]))
        assert_agrees(value, largest)
    places = torch.tensor(geometry_of(lattice).positions, dtype=torch.float64)
    for value in result.structure_factor:
        phases = ((places[:, None] - places) @ torch.tensor(value.q).double()).cos()
        assert_agrees(value, 6 * largest, float((phases * exact.correlation).sum()) / sites)

    bonds = [
        (j, by_pair[tuple(sorted(bond))])
        for bond, j in zip(lattice.bonds, lattice.couplings, strict=True)
    ]
    energy = sum(j * x.mean for j, x in bonds) / sites
    error = sum(abs(j) * x.error for j, x in bonds) / sites
    assert abs(energy - result["energy"].mean) < 4 * math.hypot(error, result["energy"].error)
    uniform = result.structure_factor[0]
    chi = result["susceptibility"]
    assert not any(uniform.q)
    assert uniform.raw_mean * result.beta / 3 == pytest.approx(chi.raw_mean, rel=1e-6)
    assert sum(x.mean for x in result.structure_factor) / sites == pytest.approx(0.75)


@pytest.mark.parametrize("name", ["triangular:3x3", RING], ids=str)
def test_correlations_with_no_model(name):
    report = ncv_torch.measure(lattice=name, beta=1, samples=1e5, seed=1, observables=EVERYTHING)
    check_spins(report.lattice, report.results[0], 0.004)


def test_the_loop_network_improves_every_observable(loop_run):
    [result] = ncv_torch.measure(
        loop_run, beta=1, samples=4000, seed=1, observables=EVERYTHING
    ).results
    check_spins(loop_run.lattice, result, 0.01)
    for name, largest in {"energy": 0.01, "specific_heat": 0.15, "susceptibility": 0.004}.items():
        assert_agrees(result[name], largest)
    assert min(x.variance_reduction for x in result.observables.values()) > 20
    assert min(x.variance_reduction for x in result.correlation) > 1.5
    assert not codes(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "steps", "samples"), [("transformer", 160, 12_000), ("loop", 60, 5000)]
)
def test_both_models_on_couplings_of_both_signs(model, steps, samples, tmp_path):
    run = ncv_torch.fit(lattice=RING, beta=1, model=model, steps=steps, seed=1, out=tmp_path)
    [result] = ncv_torch.measure(run, samples=samples, seed=1, observables=EVERYTHING).results
    check_spins(run.lattice, result, 0.02)
    assert_agrees(result["sign"], 0.004)
    # One gain is a ratio of two errors, and scatters by a tenth.
    others = [ncv_torch.measure(run, samples=samples, seed=x).results[0] for x in (2, 3)]
    gains = [x["energy"].variance_reduction for x in (result, *others)]
    assert result["sign"].variance_reduction > 2
    assert sum(gains) / 3 > 1.2


def test_the_paper_s_fit(transformer_run):
    [result] = ncv_torch.measure(transformer_run, samples=2e4, seed=1, fit="paper").results
    for name, largest in {"sign": 1e-3, "order_sign": 0.01, "energy": 0.005}.items():
        assert_agrees(result[name], largest)


@pytest.mark.parametrize("model", [None, "transformer", "loop"])
def test_an_unfrustrated_magnet_has_sign_one(model, tmp_path):
    physics = {"lattice": "square:2x3", "open": True, "temperature": 0.5, "seed": 1}
    run = model and ncv_torch.fit(model=model, steps=5, out=tmp_path, **physics)
    report = ncv_torch.measure(run, samples=2e4, **physics)
    sign = report.results[0]["sign"]
    assert (sign.mean, sign.error, sign.variance_reduction) == (1, 0, None)
    assert_agrees(report.results[0]["energy"], 0.004)
    assert "unfrustrated" in ncv_torch.format_report(report)
    assert not codes(report.results[0])


def test_the_exact_value_never_enters_an_estimate():
    shown, hidden = (
        ncv_torch.measure(lattice=SAWTOOTH, beta=1, samples=2000, seed=1, no_exact=skip).results[0][
            "energy"
        ]
        for skip in (False, True)
    )
    assert (shown.mean, shown.error, hidden.exact) == (hidden.mean, hidden.error, None)


@pytest.mark.parametrize("name", ["chain:6", "kagome:2x1", "pyrochlore:1x1x2"])
def test_plots_have_a_panel_for_each_observable(name):
    report = ncv_torch.measure(
        lattice=name, beta=[0.3, 0.6], samples=3000, seed=1, observables=EVERYTHING
    )
    panels = [axes for axes in ncv_torch.draw(report).axes if axes.get_label() != "<colorbar>"]
    assert len(panels) == 6
    assert all(axes.has_data() for axes in panels)
    drawn = panels[1].containers[1].lines[0].get_xydata()
    assert drawn.tolist() == [[1 / x.beta, x["energy"].mean] for x in report.results]


def test_a_file_s_name_stays_text_in_plots_and_tables(tmp_path):
    magnet = tmp_path / r"=SUM(A1), $\x_$ é.bonds"
    magnet.write_bytes(SAWTOOTH.read_bytes())
    paths = {"csv": tmp_path / "a b" / "100%.csv", "plot": tmp_path / "{x}.svg"}
    [result] = ncv_torch.measure(
        lattice=magnet, beta=1, samples=2000, observables="correlation", seed=1, **paths
    ).results
    rows = list(csv.DictReader(paths["csv"].read_text("utf-8").splitlines()))
    assert {row["lattice"] for row in rows} == {"'" + magnet.name}
    assert [float(row["mean"]) for row in rows] == [
        x.mean for x in (*result.observables.values(), *result.correlation)
    ]
    assert (rows[-1]["site_i"], rows[-1]["site_j"]) == ("4", "5")
    assert magnet.name in paths["plot"].read_text("utf-8")
    assert make_lattice(str(magnet)).sites == 6
