"""The matrix product state, against chains that are known by other means."""

import numpy as np
import pytest
from kronecker import random_magnet

import ncv_torch
from ncv_torch import UserError
from ncv_torch.tools.reproduce import solved
from ncv_torch.tools.reproduce.exact_crystals import Draw, compared

from helpers import CASES, codes, reference

LADDER = CASES / "fits/ladder.toml"


def chain(**flags):
    return ncv_torch.measure(**{"size": "bulk", "method": "mps", "rounds": 5} | flags).results


def assert_near(found, truth, share, error_of_truth=0.0):
    assert found.total_error < share * abs(truth)
    assert abs(found.mean - truth) < 3 * np.hypot(found.total_error, error_of_truth)


@pytest.mark.parametrize(
    "draw",
    [
        Draw(solved.heisenberg_chain(), [2, 0.640851, 0.2]),
        Draw(solved.heisenberg_chain(), [0.5], 1.9),
        Draw(solved.xy_chain(-1, 0), [1, 0.1], 0.5),
        Draw(solved.xy_chain(1, 0.4), [1, 0.2], 0.3),
        Draw(solved.ising_chain(0.5, -1), [1, 0.05]),
        Draw(solved.ising_chain(1.5, 1), [5, 1], 2),
    ],
    ids=["Bethe", "Bethe in a field", "critical Ising", "XY", "cold ferromagnet", "spins 3/2"],
)
def test_every_observable_of_a_solved_chain(draw):
    rounds = 8 if min(draw.temperatures) < 0.1 else 7
    for row in compared(draw, method="mps", rounds=rounds):
        assert row["error"] < 0.01 * abs(row["truth"]) + 1e-4, row
        assert abs(row["mean"] - row["truth"]) < 3 * row["error"], row


def test_the_frustrated_chain():
    rows = [x for x in reference("j1j2_chain") if x["j2"] == "0.5" and float(x["beta"]) < 6]
    betas = [float(x["beta"]) for x in rows]
    results = chain(lattice="chain", j2=0.5, beta=betas, observables="entropy")
    for row, result in zip(rows, results, strict=True):
        for name in ("energy", "entropy"):  # Its 300 sites have ends, which shift it by 1e-3.
            assert_near(result[name], float(row[name]), 0.02, 5e-4)


@pytest.mark.parametrize(
    ("flags", "size"),
    [
        ({"lattice": LADDER, "temperature": 5}, "16"),
        ({"lattice": "chain", "spin": 1, "beta": 1}, "32"),
    ],
    ids=["ladder", "spins 1"],
)
def test_it_agrees_with_the_loop_sampler(flags, size):
    flags |= {"observables": "susceptibility"}
    [found] = chain(**flags)
    [sampled] = ncv_torch.measure(**flags, size=size, samples=2e4, seed=1).results
    for name in ("energy", "susceptibility"):
        assert sampled[name].error < 0.02 * abs(sampled[name].mean)
        assert_near(found[name], sampled[name].mean, 0.01, sampled[name].error)


def test_complex_tensors_in_a_tilted_field_agree_with_a_hot_ring(tmp_path):
    magnet = random_magnet(3, (0.5, 0.5))
    path = tmp_path / "chain.toml"
    path.write_text(
        f'unit = "K"\ncell = [[1]]\nsite = [{{position = [0], g = {magnet.g[0].tolist()}}}]\n'
        f"bond = [{{sites = [0, 0], offset = [1], J = {magnet.bonds[1, 0].tolist()}}}]"
    )
    flags = {"lattice": path, "temperature": 1.5, "field": 0.6, "direction": (1, 2, -1)}
    flags |= {"observables": ["susceptibility", "specific_heat", "entropy"]}
    [found] = chain(**flags)
    [ring] = ncv_torch.measure(**flags, size="8", method="exact").results
    for name in (
        "energy",
        "entropy",
        "specific_heat",
        "molar_magnetization",
        "molar_susceptibility",
    ):
        assert_near(found[name], ring[name].mean, 0.003, 1e-5 * abs(ring[name].mean))


def test_the_diamond_chain_has_its_plateau_and_its_jump():
    results = chain(
        lattice=CASES / "bulk/diamond.toml", temperature=0.05, field=[2, 3.5, 4], rounds=4
    )
    moments = [x["magnetization"].mean for x in results]
    assert moments == pytest.approx([1 / 6, 1 / 3, 1 / 2], abs=1e-3)


def test_correlations_and_the_peak_of_the_structure_factor():
    flags = {"lattice": "chain", "beta": 1, "observables": ["correlation", "structure_factor"]}
    report = ncv_torch.measure(**flags, size="bulk", rounds=5)
    [ring] = ncv_torch.measure(**flags, size="12", method="exact").results
    [found] = report.results
    for ours, theirs in zip(found.correlation[:3], ring.correlation, strict=False):
        assert_near(ours, theirs.mean, 0.01, 1e-6)
    peak = max(found.structure_factor, key=lambda x: x.mean)
    assert_near(peak, max(x.mean for x in ring.structure_factor), 0.01, 1e-3)
    assert "3.142), the peak" in ncv_torch.format_report(report)


def test_what_has_not_converged_is_withheld():
    [result] = chain(lattice="chain", temperature=0.02, observables="specific_heat", rounds=3)
    assert result["specific_heat"].mean is None
    assert codes(result) == {"mps_unconverged"}


def test_a_fixed_bond_dimension_is_the_last_one():
    [result] = chain(lattice="chain", beta=2, bond_dimension=20, rounds=None)
    assert "bond dimension 20" in " ".join(result.record.notes)
    assert result["energy"].size_error == 0


def test_a_wide_chain_goes_to_the_other_sources():
    flags = {"lattice": "chain", "spin": 2.5, "j2": 0.3, "temperature": 60}
    [result] = ncv_torch.measure(**flags, size="bulk", rounds=2).results
    assert "too wide for the matrix product state" in " ".join(result.record.notes)
    with pytest.raises(UserError, match="too wide"):
        chain(**flags)
