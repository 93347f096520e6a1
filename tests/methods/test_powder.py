"""The mean over directions, of a toy method whose values and errors are known."""

import math

import numpy as np
import pytest
from kronecker import random_magnet
from scipy.spatial.transform import Rotation

import ncv_torch
from ncv_torch import Estimate
from ncv_torch.methods.interface import Method
from ncv_torch.methods.registry import METHODS
from ncv_torch.reports.record import Record

from helpers import codes


def measured(monkeypatch, tmp_path, value, field):
    class Toy(Method):
        name = "toy"

        def run(self, task, budget):
            found = {"energy": value(task.lattice.anisotropy.direction)}
            return [
                ncv_torch.Result(Record(beta, field=h, method="toy"), found, [], [], [], {})
                for beta, h in task.nodes
            ]

    monkeypatch.setitem(METHODS, "toy", Toy)
    [result] = ncv_torch.measure(
        lattice=random_magnet(1).write(tmp_path), direction="powder", beta=1, field=field,
        method="toy", observables="susceptibility",
    ).results  # fmt: skip
    return result


def test_the_noise_of_three_axes_averages_and_their_size_error_does_not(monkeypatch, tmp_path):
    result = measured(monkeypatch, tmp_path, lambda n: Estimate(n[2] ** 2, 0.03, size_error=0.1), 0)
    energy = result["energy"]
    assert [energy.mean, energy.error, energy.size_error] == pytest.approx(
        [1 / 3, 0.03 / math.sqrt(3), 0.1]
    )


def test_a_mean_that_has_not_converged_has_the_last_change_in_its_error(monkeypatch, tmp_path):
    monkeypatch.setattr("ncv_torch.methods.powder.DEGREES", (3, 5, 7, 11))
    result = measured(monkeypatch, tmp_path, lambda n: Estimate(abs(n[2]) ** 3, 0.0), 1)
    assert 1e-6 < abs(result["energy"].mean - 1 / 4) < 2 * result["energy"].error < 0.02
    assert codes(result) == {"powder_unconverged"}


@pytest.mark.parametrize("diagonal", [(1, 1, -2), (1, -3, 2)], ids=["axial", "rhombic"])
def test_a_powder_does_not_care_how_its_crystals_are_turned(diagonal, tmp_path):
    ion = random_magnet(0, [1])._replace(ions=np.diag(diagonal)[None], g=2 * np.eye(3)[None])
    found = [
        ncv_torch.measure(
            lattice=x.write(tmp_path), direction="powder", temperature=1, field=2, method="exact"
        ).results[0]["magnetization"].mean
        for x in (ion, ion.turned(Rotation.random(rng=1).as_matrix()))
    ]  # fmt: skip
    assert found[0] == pytest.approx(found[1], rel=1e-5)


STATIC = """unit = "K"
site = [{spin = 1.5, static_field = [0.5, 0, 1], g = [2, 3, 4]}, {spin = 0.5}]
bond = [{sites = [0, 1], J = 2}]"""
ONE_G = 'unit = "K"\nsite = [{spin = 1.5, g = 2.3, single_ion = -3}]'
NO_UNIT = "site = [{spin = 1, single_ion = 0.7}, {spin = 1}]\nbond = [{sites = [0, 1], J = -1}]"


@pytest.mark.parametrize("text", [None, STATIC, ONE_G, NO_UNIT], ids=range(4))
def test_a_batch_of_directions_gives_what_their_own_runs_do(text, monkeypatch, tmp_path):
    path = random_magnet(2, [1, 0.5]).write(tmp_path)
    if text:
        path.write_text(text)
    monkeypatch.setattr("ncv_torch.methods.powder.DEGREES", (3, 5, 7))
    monkeypatch.setattr("ncv_torch.methods.spectra.directions.BATCH_ENTRIES", 100)

    def results():
        return ncv_torch.measure(
            lattice=path, direction="powder", temperature=[0.01, 2, 1e4], field=[0, 0.3, 40],
            method="auto", observables=["susceptibility", "specific_heat", "entropy"],
        ).results  # fmt: skip

    with monkeypatch.context() as patch:
        patch.delattr("ncv_torch.methods.spectra.method.exact_for")  # which a single run needs
        batched = results()
    monkeypatch.setattr("ncv_torch.methods.spectra.directions.BATCHED_STATES", 0)
    for ours, single in zip(batched, results(), strict=True):
        means = [[x.mean for x in y.values if x.mean is not None] for y in (ours, single)]
        assert means[0] == pytest.approx(means[1], rel=1e-8, abs=1e-12)
        assert ours.record.own["directions"] == single.record.own["directions"]
