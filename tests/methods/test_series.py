import math
import shutil

import numpy as np
import pytest
import torch
from kronecker import Magnet

import ncv_torch
from ncv_torch import Lattice, estimate
from ncv_torch.methods.series import program, sums
from ncv_torch.methods.series.network import TensorNetwork
from ncv_torch.tools.reproduce.no_sign import TUNED_ON
from ncv_torch.tools.reproduce.series import SERIES
from ncv_torch.tools.series.__main__ import program as generated

from helpers import ROOT, assert_agrees, codes
from simulated_cuda import simulated_cuda

CPU = torch.device("cpu")
ALL = ["specific_heat", "susceptibility", "entropy"]


def molecule(spin, sites):
    pairs = [(i, j) for i in range(sites) for j in range(i)]
    couplings = np.random.default_rng(sites).normal(size=len(pairs))
    return Lattice("random", sites, pairs, couplings, spins=[spin] * sites)


def from_traces(lattice):
    """The coefficients of ln Z and of chi T, by dividing the series of plain traces."""
    bonds = {x: y * np.eye(3) for x, y in zip(lattice.bonds, lattice.couplings, strict=True)}
    spins = [x / 2 for x in lattice.halves]
    matrix, operators = Magnet(spins, bonds, np.zeros((lattice.sites, 3, 3)), None).operators()
    levels, vectors = np.linalg.eigh(matrix)
    squares = operators[:, 2].sum(0).diagonal().real ** 2 @ abs(vectors) ** 2
    terms = np.array([(-levels) ** k / math.factorial(k) for k in range(12)])
    z = terms.mean(1)

    def over_z(series):
        found = []
        for k in range(11):
            found.append(series[k] - sum(z[j] * found[k - j] for j in range(1, k + 1)))
        return np.array(found)

    orders = np.arange(1, 12)
    log_z = np.r_[math.log(len(levels)), over_z(orders * z[1:]) / orders]
    return log_z / lattice.sites, over_z((terms * squares).mean(1)) / lattice.sites


@pytest.mark.parametrize(
    ("spin", "sites"), [(0.5, 7), (1, 5), (1.5, 4), (2, 4), (2.5, 3), (3, 3), (3.5, 3)]
)
def test_every_coefficient_is_that_of_exact_traces(spin, sites):
    lattice = molecule(spin, sites)
    found = sums.coefficients(TensorNetwork.of_lattice(lattice, 11), spin, 10, CPU)
    for ours, exact in zip(found, from_traces(lattice), strict=True):
        assert ours == pytest.approx(exact, rel=1e-8, abs=1e-10)


def test_the_low_orders_are_made_anew(tmp_path, monkeypatch):
    network = TensorNetwork.of_lattice(molecule(1.5, 7), 7)
    shipped = sums.coefficients(network, 1.5, 6, CPU)
    np.savez(tmp_path / "graphs.npz", **generated(6))
    monkeypatch.setattr(program, "FILE", tmp_path / "graphs.npz")
    monkeypatch.setattr(sums, "program", program.program.__wrapped__)
    for made, stored in zip(sums.coefficients(network, 1.5, 6, CPU), shipped, strict=True):
        assert made == pytest.approx(stored, rel=1e-10)


def test_a_torus_has_one_series_with_and_without_its_translations():
    torus = ncv_torch.make_lattice("kagome:3x2", j2=0.3)
    bare = Lattice("", torus.sites, torus.bonds, torus.couplings)
    networks = [TensorNetwork.of_lattice(x, 9) for x in (torus, bare)]
    assert [x.sites for x in networks] == [3, 18]
    first, second = (np.concatenate(sums.coefficients(x, 0.5, 8, CPU)) for x in networks)
    assert first == pytest.approx(second, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("family", sorted({x[:2] for x in SERIES}), ids=str)
def test_the_published_series_come_out(family):
    rows = {x[2]: y for x, y in SERIES.items() if x[:2] == family}
    report = ncv_torch.measure(
        lattice=family[0], j2=family[1], size="bulk", method="series", beta=list(rows),
        observables="susceptibility",
    )  # fmt: skip
    assert report.results[0]["susceptibility"].error < 1e-4
    for result in report.results:
        for name, (mean, error) in zip(
            ("energy", "susceptibility"), rows[result.beta], strict=True
        ):
            assert result[name].size_error == 0
            assert abs(result[name].mean - mean) < 2 * math.hypot(error, result[name].error)


def test_the_values_of_a_molecule_are_exact_within_their_errors_or_withheld():
    flags = {"lattice": "triangular:3x4", "temperature": [1e6, 1.5, 0.01], "observables": ALL}
    (hot, warm, cold), exact = (
        ncv_torch.measure(**flags, method=x).results for x in ("series", "exact")
    )
    for name in ("energy", *ALL):
        assert hot[name].mean == pytest.approx(exact[0][name].mean, rel=1e-3)
        assert_agrees(warm[name], 0.005, exact[1][name].mean)
        assert cold[name].mean is None
    assert codes(cold) == {"series_too_cold"}
    assert not codes(warm)


@pytest.mark.parametrize("size", [{"size": "bulk"}, {"sites": 130}, {"lattice": "cubic:6x6x6"}])
def test_nothing_is_given_near_an_ordering_temperature(size):
    flags = {"lattice": "cubic", "method": "series", "temperature": [2, 0.95], "order": 7} | size
    hot, cold = ncv_torch.measure(**flags).results
    assert hot["energy"].mean < 0
    assert cold["energy"].mean is None
    assert codes(cold) == {"may_order"}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"field": 1}, "no field"),
        ({"delta": 0.5}, "no anisotropy"),
        ({"observables": "correlation"}, "no correlations"),
        ({"lattice": Lattice("", 2, [(0, 1)], [1], spins=[1, 0.5])}, "different sizes"),
        ({"lattice": "chain", "size": "bulk", "field": 1}, "no field"),
    ],
)
def test_a_refusal_names_another_method(flags, cause):
    with pytest.raises(ncv_torch.UserError, match=f"{cause}.*--method auto"):
        ncv_torch.measure(**{"lattice": "chain:8", "method": "series", "beta": 1} | flags)


def test_the_result_file_holds_the_coefficients(tmp_path):
    words = ["--lattice", "square:8x8", "--method", "series", "--beta", "0.3", "--order", "5"]
    assert estimate.main([*words, "--json", str(tmp_path / "a.json")]) == 0
    series = ncv_torch.load_report(tmp_path / "a.json").series
    assert series["susceptibility"][:3] == pytest.approx([1 / 4, -1 / 4, 1 / 8])
    assert series["log_z"][:3] == pytest.approx([math.log(2), 0, 3 / 16])
    assert [len(series[x]) for x in ("susceptibility", "log_z")] == [6, 7]


def test_a_short_budget_lowers_the_order_and_says_so():
    report = ncv_torch.measure(
        lattice="pyrochlore", j2=0.1, size="bulk", method="series", beta=1, minutes=1e-4
    )
    assert len(report.series["susceptibility"]) < 11
    assert "--minutes" in report.results[0].record.notes[-1]


def test_auto_takes_the_series_where_it_is_precise():
    [result] = ncv_torch.measure(lattice="kagome:8x8", method="auto", beta=0.5).results
    assert result.method == "series"


def test_the_series_stands_beside_the_chains_and_does_not_enter_them(monkeypatch):
    flags = {"lattice": "triangular:6x6", "beta": 0.3, "samples": 4000, "seed": 1}
    report = ncv_torch.measure(**flags)
    energy = report.results[0]["energy"]
    assert_agrees(energy, 0.01, energy.series)
    assert "series" in ncv_torch.format_report(report)
    monkeypatch.setattr("ncv_torch.methods.series.method.CHECK_SECONDS", 0)
    alone = ncv_torch.measure(**flags).results[0]["energy"]
    assert (alone.mean, alone.error, alone.series) == (energy.mean, energy.error, None)


def test_a_compound_has_molar_values_and_a_plot(tmp_path):
    shutil.copy(ROOT / "examples/cugeo3.toml", tmp_path)
    flags = {"lattice": tmp_path / "cugeo3.toml", "temperature": [300, 400], "observables": ALL}
    series = ncv_torch.measure(**flags, size="bulk", method="series", plot=tmp_path / "a.png")
    ring = ncv_torch.measure(**flags, size="12", method="exact")
    for name in ("molar_susceptibility", "molar_heat", "molar_entropy"):
        assert series.results[0][name].mean == pytest.approx(ring.results[0][name].mean, rel=1e-4)
    assert (tmp_path / "a.png").exists()


def test_the_sums_run_on_a_gpu():
    flags = {"lattice": "kagome:4x4", "method": "series", "beta": 0.5, "order": 6}
    with simulated_cuda():
        found = ncv_torch.measure(**flags, device="cuda").series
    assert found["log_z"] == pytest.approx(ncv_torch.measure(**flags).series["log_z"])


def test_approximants_that_agree_far_below_the_mean_field_temperature_are_not_trusted():
    """The loop sampler gives 0.1678(6) on 400 sites, and every approximant is 8% below that."""
    crystal = TUNED_ON["stripes of spins 1"]
    [result] = crystal.measure(temperature=0.4 * crystal.temperature, method="series")
    assert_agrees(result["susceptibility"], 0.008, 0.1678)
