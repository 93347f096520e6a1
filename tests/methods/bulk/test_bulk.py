"""Compact tori, and the infinite crystal."""

from collections import Counter

import numpy as np
import pytest

import ncv_torch
from ncv_torch import UserError, make_lattice
from ncv_torch.magnets.momenta import momenta
from ncv_torch.magnets.symmetry import pair_orbits
from ncv_torch.methods.bulk import finite_size
from ncv_torch.methods.bulk.finite_size import Anchors, Values
from ncv_torch.methods.bulk.reduction import reduced
from ncv_torch.readers.names import Request
from ncv_torch.tools.reproduce.exact_crystals import without_mps

from helpers import codes


@pytest.mark.parametrize(
    ("name", "sites", "neighbours"),
    [
        ("triangular", 21, 6),
        ("kagome", 27, 4),
        ("square", 20, 4),
        ("honeycomb", 18, 3),
        ("pyrochlore", 32, 6),
        ("cubic", 32, 6),
    ],
)
def test_a_compact_torus_keeps_the_point_group_and_the_sublattices(name, sites, neighbours):
    lattice = make_lattice(name, sites=sites)
    assert set(Counter(np.ravel(lattice.bonds)).values()) == {neighbours}
    assert lattice.sites == sites
    assert lattice.frustrated == (name in ("triangular", "kagome", "pyrochlore"))
    pairs, orbit = pair_orbits(lattice)
    of_pair = dict(zip(map(tuple, pairs.T.tolist()), orbit.tolist(), strict=True))
    assert len({of_pair[tuple(sorted(bond))] for bond in lattice.bonds}) == 1


def test_a_tilted_torus_has_its_own_momenta():
    lattice = make_lattice("square", sites=10)
    phases = np.exp(1j * momenta(lattice).numpy() @ np.array(lattice.geometry.positions).T)
    assert phases @ phases.conj().T == pytest.approx(10 * np.eye(10), abs=1e-8)
    assert ncv_torch.Lattice.from_dict(lattice.to_dict()) == lattice
    [result] = ncv_torch.measure(
        lattice=lattice, beta=9, method="exact", observables="structure_factor"
    ).results
    assert np.abs(max(result.structure_factor, key=lambda x: x.mean).q) == pytest.approx(
        [np.pi] * 2
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lattice": "kagome", "sites": 20}, "Use 18 or 21"),
        ({"lattice": "kagome:3x3", "sites": 27}, "write kagome alone"),
        ({"lattice": "examples/csfe8.toml", "size": "bulk"}, "has none"),
        ({"lattice": "kagome", "size": "bulk", "open": True}, "no --open"),
        ({"lattice": "kagome", "size": "bulk", "observables": "correlation"}, "--sites N"),
    ],
)
def test_what_has_no_such_size(settings, cause):
    with pytest.raises(UserError, match=cause):
        ncv_torch.measure(**settings, beta=1)


def crystal(tmp_path, cell, places, distance):
    sites = "".join(f"[[site]]\nposition = {x}\n" for x in places)
    (tmp_path / "a.toml").write_text(
        f"cell = {cell}\n{sites}[[bond]]\ndistance = {distance}\nJ = 1\n"
    )
    return reduced(Request(tmp_path / "a.toml").crystal())


def test_a_cell_loses_its_centring_and_its_copies(tmp_path):
    cube = np.eye(3).tolist()
    faces = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    fcc = crystal(tmp_path, cube, faces, 0.707)
    assert (len(fcc.cell), len(fcc.basis), len(fcc.links)) == (3, 1, 6)
    chains = crystal(tmp_path, [[1, 0, 0], [0, 5, 0], [0, 0, 7]], [[0, 0, 0], [0.2, 0.3, 0.4]], 1)
    assert (len(chains.cell), len(chains.basis), len(chains.links)) == (1, 1, 1)
    dimers = crystal(
        tmp_path, [[9, 0], [0, 9]], [[0.95, 0], [0.05, 0], [0.5, 0.45], [0.5, 0.55]], 0.9
    )
    assert (len(dimers.cell), len(dimers.basis)) == (0, 2)
    [result] = ncv_torch.measure(lattice=tmp_path / "a.toml", size="bulk", beta=50).results
    assert (result["energy"].mean, result["energy"].size_error) == (pytest.approx(-0.375), 0)


def test_chains_that_disagree_enlarge_the_size_error_below_them():
    places = np.c_[np.linspace(0, 3, 13), np.zeros(13)]
    none = np.full(13, np.nan)
    small = Values(np.ones(13), np.full(13, 1e-5), np.full(13, 1e-3))
    measured = Values(np.r_[[1.02] * 4, none[4:]], np.full(13, 1e-3), np.zeros(13))
    found = finite_size.anchored(small, [Anchors(measured, 0.0)], places)
    assert found.mean[:4] == pytest.approx(1.02, abs=1e-3)
    assert found.size_error[2] < 1e-3
    assert abs(found.mean[-1] - 1) < 2e-3
    assert found.size_error[6] > 5e-3


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 14)


def test_the_chain_s_rings_give_its_maxima_and_are_stored(quick, tmp_path):
    """The maxima are those of the Bethe ansatz."""
    with without_mps():
        ncv_torch.measure(
            lattice="chain", size="bulk", temperature=[0.640851, 0.48028, 0.02], chains_above=9,
            observables=["susceptibility", "specific_heat"], rounds=4, seed=1,
            json=tmp_path / "a.json",
        )  # fmt: skip
    report = ncv_torch.load_report(tmp_path / "a.json")
    first, second, cold = report.results
    for value, truth in ((first["susceptibility"], 0.146926), (second["specific_heat"], 0.349712)):
        assert abs(value.mean - truth) < 3 * value.total_error < 0.12 * truth
    assert codes(cold) == {"size_unresolved"}
    assert cold["susceptibility"].mean is None
    assert "[size error]" in ncv_torch.format_report(report)
    assert abs(cold["energy"].mean - (0.25 - np.log(2))) < 3 * cold["energy"].total_error < 0.05
    with pytest.raises(UserError, match="do not average"):
        ncv_torch.merge(tmp_path / "a.json")


def test_with_no_sign_the_chains_alone_give_the_series():
    [result] = ncv_torch.measure(
        lattice="square", size="bulk", beta=1, samples=1e4, observables="susceptibility", seed=1
    ).results
    for name, series in (("energy", -0.387565), ("susceptibility", 0.093538)):
        assert abs(result[name].mean - series) < 4 * result[name].total_error < 0.06 * abs(series)
    assert result.method == "qmc"
    assert result.sites > 200


def test_the_size_error_of_small_tori_covers_the_square_lattice(quick):
    """They miss the series by far more than their own error, which is zero."""
    [result] = ncv_torch.measure(lattice="square", size="bulk", beta=1, method="exact").results
    distance = abs(result["energy"].mean + 0.387565)
    assert 1e-3 < distance < 3 * result["energy"].size_error < 0.15


def test_the_size_error_of_large_tori_covers_the_chain(monkeypatch):
    """A ring of eight sites stands in for a large one, so that its distance outgrows the noise."""
    monkeypatch.setattr("ncv_torch.methods.bulk.large_tori.SIDES", {1: (8, 0, 8)})
    [result] = ncv_torch.measure(
        lattice="chain", size="bulk", beta=30, method="qmc", samples=2e4, seed=1
    ).results
    energy = result["energy"]
    assert 8 * energy.error < abs(energy.mean - (0.25 - np.log(2))) < 3 * energy.size_error < 0.1


def test_a_small_torus_does_not_vouch_for_a_value_near_an_ordering_temperature(quick):
    """With J2 = 0, C is 1.05(2) at T = 0.95 on 1,728 sites. Small tori give less than half."""
    hot, near = ncv_torch.measure(
        lattice="cubic", j2=0.001, size="bulk", method="exact", temperature=[6, 0.95],
        observables="specific_heat",
    ).results  # fmt: skip
    assert "may_order" not in codes(hot)
    assert near["specific_heat"].mean is None
    assert codes(near) == {"may_order"}


def test_hot_values_take_the_series_alone():
    [result] = ncv_torch.measure(
        lattice="triangular", size="bulk", beta=0.9, observables="susceptibility"
    ).results
    chi = result["susceptibility"]
    assert result.method == "series"
    assert "lanczos" not in " ".join(result.record.notes)
    assert abs(chi.mean - 0.079520) < 3 * chi.total_error < 2e-4


def test_a_curve_has_no_step_where_the_series_hands_over(monkeypatch):
    """The small tori alone lie 10% below the loop sampler's 0.0783(9) at T = 0.5."""
    monkeypatch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 18)
    temperatures = np.geomspace(2, 0.4, 60)
    results = ncv_torch.measure(
        lattice="square", size="bulk", temperature=[*temperatures, 0.5], chains_above=9,
        observables="susceptibility", rounds=9, seed=1,
    ).results  # fmt: skip
    chi = {round(1 / x.beta, 9): x["susceptibility"] for x in results}
    curve = np.array([chi[round(x, 9)].mean for x in temperatures])
    errors = np.array([chi[round(x, 9)].total_error for x in temperatures])
    # The true curve bends by 0.07% of its peak. The correction bends it more as it fades.
    allowed = np.maximum(1e-3 * curve.max(), errors[1:-1] / 20)
    assert (abs(np.diff(curve, 2)) < allowed).all()
    assert abs(chi[0.5].mean - 0.0783) < 2 * chi[0.5].total_error < 0.008


def test_with_no_time_a_ring_is_still_as_long_as_diagonalization_takes_at_once():
    """Rings serve in a field too. One of 16 sites is the truth."""
    flags = {"lattice": "chain", "j2": 0.5, "temperature": 0.4, "field": 0.7, "seed": 1}
    [result] = ncv_torch.measure(**flags, size="bulk", minutes=0.001).results
    [truth] = ncv_torch.measure(**flags, size="16", method="lanczos", vectors=64).results
    assert result.sites >= 12
    for name in ("energy", "magnetization"):
        error = np.hypot(result[name].total_error, truth[name].error)
        assert abs(result[name].mean - truth[name].mean) < 3 * error < 0.06 * abs(truth[name].mean)


def test_bonds_that_cancel_on_a_tiny_torus_do_no_harm(quick, tmp_path):
    (path := tmp_path / "stripes.toml").write_text(
        "cell = [[1, 0], [0, 1.1]]\nsite = [{position = [0, 0]}]\n"
        "bond = [{distance = 1, J = 1}, {distance = 1.1, J = -1}]\n"
    )
    found, truth = (
        ncv_torch.measure(lattice=path, size="bulk", beta=0.5, method=x).results[0]["energy"]
        for x in ("exact", "series")
    )
    assert abs(found.mean - truth.mean) < 3 * found.size_error < 0.3 * abs(truth.mean)


@pytest.mark.slow
def test_weak_frustration_is_continued_far_below_the_series(quick):
    """A ring of 18 sites differs from the chain by less than 0.003."""
    flags = {"lattice": "chain", "size": "bulk", "temperature": 0.1, "seed": 1}
    [result] = ncv_torch.measure(**flags, j2=0.02, samples=6000).results
    [ring] = ncv_torch.measure(
        **flags | {"size": "18"}, j2=0.02, method="lanczos", vectors=8
    ).results
    assert "continuation on" in " ".join(result.record.notes)
    assert abs(result["energy"].mean - ring["energy"].mean) < 0.004
    assert result["energy"].total_error < 0.003


def test_the_mean_of_tori_does_not_pass_for_the_crystal_on_a_plateau(quick):
    """Only tori with three sublattices have the plateau of the triangular lattice, at M = 1/6."""
    results = ncv_torch.measure(
        lattice="triangular", size="bulk", temperature=0.05, field=[1.5, 1.7, 2], rounds=8, seed=1,
        chains_above=9,
    ).results  # fmt: skip
    for result in results:
        moment = result["magnetization"]
        [on_twelve] = [x.observables["magnetization"].mean for x in result.tori if x.sites == 12]
        assert on_twelve == pytest.approx(1 / 6, abs=0.005)
        assert moment.mean is None or abs(moment.mean - 1 / 6) < 2 * moment.total_error


@pytest.mark.parametrize("rounding", [0, 1e-16])
def test_tori_that_agree_to_rounding_at_one_node_leave_the_others_alone(rounding):
    places = np.c_[np.linspace(0, 2, 9), np.zeros(9)]
    small = Values(np.ones(9), np.zeros(9), np.r_[rounding, np.full(8, 0.01)])
    series = Values(np.full(9, 1.001), np.r_[1e-8, np.full(4, 1e-4), [np.nan] * 4], np.zeros(9))
    found = finite_size.anchored(small, [Anchors(series, 1.0)], places)
    assert found.total_error.max() < 0.011
