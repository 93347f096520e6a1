"""Magnets whose clusters freeze, where the noise of the order hides how slowly the chains relax."""

import pytest
import torch

import ncv_torch
from ncv_torch.samplers.warm_up import remembers_start
from ncv_torch.tools.reproduce import solved

from helpers import codes

SQUARE = "cell = [[1, 0], [0, 1]]\nsite = [{position = [0, 0]}]\n"
NEAREST = "{distance = 1, J = [0, 0, 1]}"
FRUSTRATED = SQUARE + f"bond = [{NEAREST}, {{distance = 1.414, J = [0, 0, 0.2]}}]"
# The Blume-Capel model, close to its tricritical point.
HARD_AXIS = "spin = 1\nsingle_ion = 1.9\n" + SQUARE + f"bond = [{NEAREST}]"


def measured(tmp_path, text, **flags):
    (path := tmp_path / "magnet.toml").write_text(text)
    return ncv_torch.measure(lattice=path, seed=1, **flags).results[0]


@pytest.mark.slow
def test_the_cold_triangular_ising_antiferromagnet_has_wannier_s_energy(tmp_path):
    plane = solved.ising_plane([1.0, 1.0, 1.0])
    flags = {"size": "15x15", "temperature": 0.4, "chains": 128, "samples": 5000}
    energy = measured(tmp_path, plane.text, **flags)["energy"]
    assert energy.error < 0.0013  # A warm-up of 40 sweeps leaves a bias of 0.006.
    assert abs(energy.mean - plane.values(0.4, 0)["energy"]) < 3 * energy.error


@pytest.mark.parametrize(
    ("text", "beta", "field"),
    [(FRUSTRATED, 3.3, 0), (HARD_AXIS, 1.5, 0), (SQUARE + f"bond = [{NEAREST}]", 4, 0.97)],
    ids=["frustrated", "hard axis", "field"],
)
def test_chains_that_keep_their_domains_give_no_value(text, beta, field, monkeypatch, tmp_path):
    for module in ("chains", "loop_chains"):
        monkeypatch.setattr(f"ncv_torch.methods.qmc.{module}.MOST_SWEEPS", 300)
    result = measured(tmp_path, text, size="8x8", beta=beta, field=field, samples=320)
    assert result["energy"].mean is None
    assert "chains_stuck" in codes(result)


def test_a_warm_up_that_the_user_cuts_below_the_barrier_is_named(tmp_path):
    text = solved.ising_plane([1.0, 1.0, 1.0]).text
    result = measured(tmp_path, text, size="6x6", temperature=0.4, samples=640, warm_up=60)
    assert "not_relaxed" in codes(result)


def test_a_drift_and_a_difference_between_the_starts_show_beneath_the_noise():
    noise = torch.randn(200, 32, generator=torch.Generator().manual_seed(0))
    assert not remembers_start(noise)
    assert not remembers_start(torch.ones(200, 32))
    assert remembers_start(noise + torch.linspace(0.5, 0, 200)[:, None])
    assert remembers_start(noise + 0.2 * (torch.arange(32) % 2))
