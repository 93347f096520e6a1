"""Lanczos against diagonalization, and the habits that it shares with the chains."""

import itertools
import math
import signal
import statistics

import pytest
import torch

import ncv_torch
from ncv_torch import Lattice, UserError, make_lattice
from ncv_torch.methods.spectra.lanczos import costs, cover
from ncv_torch.methods.spectra.lanczos.product import Sector, parts_of
from ncv_torch.methods.spectra.lanczos.recursion import Buffers
from ncv_torch.methods.spectra.lanczos.solver import Solver

from helpers import assert_agrees, at_call, codes, reference
from simulated_cuda import simulated_cuda

SCALARS = ["specific_heat", "susceptibility", "entropy"]
KAGOME = {"lattice": "kagome:2x2", "method": "lanczos", "observables": SCALARS, "seed": 1}


def spin_matrices(halves):
    m = torch.arange(halves + 1, dtype=torch.float64) - halves / 2
    raising = (halves / 2 * (halves / 2 + 1) - m * (m + 1)).sqrt()[:-1].diag(-1)
    return m.diag(), raising


def kronecker_hamiltonian(lattice):
    def on(site, matrix):
        factors = [matrix if k == site else torch.eye(x + 1) for k, x in enumerate(lattice.halves)]
        return list(itertools.accumulate(map(torch.Tensor.double, factors), torch.kron))[-1]

    z, up = zip(
        *([on(k, x) for x in spin_matrices(h)] for k, h in enumerate(lattice.halves)), strict=True
    )
    terms = zip(lattice.bonds, lattice.couplings, strict=True)
    return sum(
        x * (z[i] @ z[j] + (up[i] @ up[j].T + up[j] @ up[i].T) / 2) for (i, j), x in terms
    ), sum(z)


@pytest.mark.parametrize("bits", [4, 6, 12])
def test_the_product_has_the_levels_of_kronecker_s_matrix(bits, monkeypatch):
    for name in ("SMALLEST", "USUAL"):
        monkeypatch.setattr(cover, name, bits)
    pairs = list(itertools.combinations(range(6), 2))
    couplings = torch.randn(15).tolist()
    lattice = Lattice(f"{bits}", 7, pairs, couplings, spins=[0.5, 1, 0.5, 1.5, 0.5, 1, 0.5])
    matrix, moment = kronecker_hamiltonian(lattice)
    inside = moment.diagonal() == -1.5
    parts = parts_of(lattice, torch.device("cpu"))
    sector = Sector(parts, 4, size := int(inside.sum()))
    assert sector.size == size
    assert (len(parts) > 2) == (bits < 8)
    buffers = Buffers(torch.eye(size), *torch.zeros(2, size, size))
    for _ in range(2):  # there, and back
        buffers = sector.multiply(buffers._replace(y=0 * buffers.y))
        found = torch.linalg.eigvalsh(buffers.x.T @ buffers.y).double()
        torch.testing.assert_close(
            found, torch.linalg.eigvalsh(matrix[inside][:, inside]), atol=1e-4, rtol=0
        )


DEGENERATE = {
    "complete": Lattice("complete", 12, list(itertools.combinations(range(12), 2)), [1] * 66),
    "dimers": Lattice("dimers", 13, [(k, k + 1) for k in range(0, 12, 2)], [1] * 6),
    "kagome": make_lattice("kagome:2x2"),
    "mixed": Lattice(
        "mixed", 8, [(k, (k + 1) % 8) for k in range(8)], [1, -0.4] * 4, spins=[1, 1, 1.5, 0.5] * 2
    ),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_from_very_hot_to_the_ground_state(name):
    wanted = [*SCALARS, "correlation", "structure_factor"]
    report = ncv_torch.measure(
        **KAGOME | {"lattice": DEGENERATE[name], "observables": wanted},
        temperature=[100, 3, 0.5, 0.1, 0.01], field=[0, 1.3], vectors=16,
    )  # fmt: skip
    noisy = []
    for result in report.results:
        assert result["sign"].mean is None
        assert not result.warnings
        for key in ("energy", "specific_heat", "entropy", "susceptibility"):
            assert_agrees(result[key], 0.02 + 0.03 * abs(result[key].exact))
            if result.beta < 3:
                noisy.append(result[key].deviation)
        for value in (*result.correlation[:3], *result.structure_factor[:2]):
            assert_agrees(value, 0.06)
    assert 0.3 < statistics.fmean(z * z for z in noisy) ** 0.5 < 1.8


def test_locked_levels_make_the_cold_end_exact():
    [result] = ncv_torch.measure(**KAGOME, temperature=0.02, vectors=8).results
    assert_agrees(result["energy"], 2e-6)
    assert_agrees(result["entropy"], 3e-5)


def test_too_few_steps_or_too_low_a_temperature_withhold_their_values():
    hot, cold = ncv_torch.measure(**KAGOME, temperature=[3, 0.02], lanczos_steps=6).results
    assert_agrees(hot["energy"], 0.002)
    assert codes(cold) == {"too_few_steps"}
    assert cold["energy"].mean is None
    [zero] = ncv_torch.measure(**KAGOME, temperature=1e-7, vectors=8).results
    assert codes(zero) == {"below_rounding"}
    assert zero["susceptibility"].mean is None
    assert_agrees(zero["energy"], 1e-4)


@pytest.mark.parametrize(
    "row", [x for x in reference("spins") if float(x["field"]) and x["spins"] in ("1", "2.5")]
)
def test_a_larger_spin_in_a_field_gives_the_reference_values(row, monkeypatch):
    monkeypatch.setattr(costs, "DENSE_STATES", 40)  # or it would only diagonalize
    names = ["energy", "specific_heat", "magnetization", "susceptibility"]
    [result] = ncv_torch.measure(
        lattice=row["magnet"], spin=row["spins"], beta=float(row["beta"]),
        field=float(row["field"]), method="lanczos", observables=names, vectors=64, seed=1,
    ).results  # fmt: skip
    assert result.record.own["vectors"] == 64
    assert result.record.diagnostics[0]["steps"] > 3
    for name in names:
        assert_agrees(result[name], 0.03 * abs(float(row[name])), float(row[name]))


def test_it_resumes_shares_out_merges_and_meets_a_target(tmp_path, monkeypatch):
    settings = KAGOME | {"beta": 1, "vectors": 24}
    paths = [tmp_path / f"{k}.json" for k in (1, 2)]
    [through] = ncv_torch.measure(**settings).results
    at_call(monkeypatch, Solver, "sampled", 4, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(**settings, json=paths[0])
    assert codes(ncv_torch.load_report(paths[0]).results[0]) == {"interrupted"}
    [resumed] = ncv_torch.measure(**settings, json=paths[0], resume=True, processes=2).results
    assert resumed["energy"].mean == pytest.approx(through["energy"].mean, abs=1e-6)
    ncv_torch.measure(**settings | {"seed": 2}, json=paths[1])
    [merged] = ncv_torch.merge(*paths).results
    assert through["energy"].error / merged["energy"].error == pytest.approx(math.sqrt(2), rel=0.1)
    assert_agrees(merged["energy"], 0.002)
    with pytest.raises(UserError, match="same stream"):
        ncv_torch.merge(paths[0], paths[0])
    [aimed] = ncv_torch.measure(**KAGOME, beta=1, target_error=6e-4).results
    assert_agrees(aimed["energy"], 6e-4)
    assert aimed["energy"].error > 4e-4


def test_on_the_simulated_gpu(monkeypatch):
    for name in ("SMALLEST", "USUAL"):
        monkeypatch.setattr(cover, name, 9)
    with simulated_cuda():
        settings = KAGOME | {"lattice": "triangular:4x3", "observables": "correlation"}
        [result] = ncv_torch.measure(**settings, beta=2, vectors=8, device="cuda").results
    assert_agrees(result["energy"], 0.005)
    assert_agrees(result.correlation[0], 0.01)


@pytest.mark.parametrize("lattice", ["triangular:6x6", "kagome:20x20"])
def test_what_will_not_fit_is_refused_with_the_size_that_will(lattice, monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.spectra.lanczos.method.free_bytes", lambda _: 8e9)
    with pytest.raises(UserError, match="fits has about (29|30|31) sites"):
        ncv_torch.measure(lattice=lattice, beta=1, method="lanczos")


@pytest.mark.parametrize(
    ("lattice", "method"), [("chain:8", "exact"), ("chain:16", "lanczos"), ("kagome:4x4", "qmc")]
)
def test_auto_chooses_and_says_so(lattice, method):
    [result] = ncv_torch.measure(
        lattice=lattice, beta=0.2, method="auto", samples=500, seed=1
    ).results
    assert result.method == method
    assert result.record.notes[-1].startswith(f"auto chose {method}")


def test_auto_turns_to_another_method_where_the_chains_are_lost(monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.auto.PROMPT_SECONDS", 0)
    flags = {"lattice": "triangular:3x3", "method": "auto", "estimator": "plain", "seed": 1}
    assert ncv_torch.measure(**flags, beta=0.3, samples=500).results[0].method == "qmc"
    # Once the other method has run, it also replaces the values that it knows better.
    hot, cold = ncv_torch.measure(**flags, beta=[0.3, 4], samples=500).results
    assert (hot.method, cold.method) == ("exact", "exact")
    assert "where qmc was lost" in cold.record.notes[-1]
