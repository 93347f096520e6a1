"""The forward models, and the mean field, against Kronecker products."""

import numpy as np
import pytest
import torch
from kronecker import EMU_A_BOHR, KELVIN_A_TESLA, Magnet, random_magnet
from scipy.optimize import brentq

import ncv_torch
from ncv_torch.fitting.data import Data
from ncv_torch.fitting.parameters import Parameters
from ncv_torch.fitting.rough import diagonalization
from ncv_torch.fitting.sample import FitOptions, Sample
from ncv_torch.readers.curve import Curve

from helpers import CASES, codes

X = [1.5, 4.0, 9.0]
CURVES = [
    Curve("", quantity, X, X, None, held)
    for quantity, held in (("chi", None), ("chi", 1.0), ("M", 2.0), ("C", 3.0))
]
ISOTROPIC = Magnet(
    [0.5, 1, 1.5],
    {(0, 1): 5 * np.eye(3), (1, 2): -2 * np.eye(3)},
    np.zeros((3, 3, 3)),
    np.array([2.1 * np.eye(3)] * 3),
)


def curves_of(lattice, resolution):
    parameters = Parameters(lambda _: lattice, {}, {})
    forward = diagonalization(parameters, CURVES, torch.device("cpu"))
    for _ in range(resolution):
        forward = forward.finer() or forward
    data = [Data.of(x, k, np.ones(3, dtype=bool)) for k, x in enumerate(CURVES)]
    sample = Sample(parameters, FitOptions(fix_g=True), True)
    return sample.curves(forward, torch.zeros(1, 1, 0, dtype=torch.float64), data).view(4, 3)


def truths(magnet, direction):
    def at(name, temperatures, fields):
        nodes = zip(*np.broadcast_arrays(temperatures, fields), strict=True)
        return np.array([magnet.values(t, b, direction)[name] for t, b in nodes])

    return np.array(
        [
            at("molar_susceptibility", X, 0),
            at("molar_magnetization", X, 1) * EMU_A_BOHR / 1e4,
            at("molar_magnetization", 2, X),
            at("specific_heat", X, 3) * 8.314463 * len(magnet.spins),
        ]
    )


@pytest.mark.parametrize("magnet", [ISOTROPIC, random_magnet(2)], ids=["multiplets", "tensors"])
def test_every_quantity_along_one_direction(magnet, tmp_path):
    lattice = ncv_torch.make_lattice(magnet.write(tmp_path), direction=(1, 2, -1))
    assert curves_of(lattice, 3).numpy() == pytest.approx(truths(magnet, (1, 2, -1)), rel=2e-4)


def test_the_low_levels_alone_give_a_large_molecule_and_more_of_them_do_better(tmp_path):
    ions = np.array([np.diag([0, 0, -0.8])] * 3)
    g = np.array([2 * np.eye(3)] * 3)
    star = Magnet([2, 2, 2], {(0, 1): 15 * np.eye(3), (0, 2): 15 * np.eye(3)}, ions, g)
    lattice = ncv_torch.make_lattice(star.write(tmp_path), direction=(1, 0, 1))
    truth = truths(star, (1, 0, 1))
    coarse, fine = (abs(curves_of(lattice, k).numpy() / truth - 1) for k in (0, 2))
    assert coarse[0].max() < 1e-5
    assert fine.max() < 1e-3
    assert 3 * fine.max() < coarse.max() < 0.05


@pytest.mark.parametrize("zj", [0.8, -0.3])
def test_the_mean_field_is_self_consistent_in_a_fit_and_in_a_prediction(zj, tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(f'convention = "J"\nmean_field = {zj}\n' + ISOTROPIC.text())

    def moment(field):
        def bare(felt):
            return ISOTROPIC.values(2, felt, (0, 0, 1))["molar_magnetization"]

        return bare(brentq(lambda x: x - field + zj * bare(x) / 2.1**2 / KELVIN_A_TESLA, 0, 20))

    flags = {"temperature": 2, "method": "exact", "observables": "susceptibility"}
    free, *results = ncv_torch.measure(lattice=path, field=[0, *X], **flags).results
    expected = list(map(moment, X))
    assert [x["molar_magnetization"].mean for x in results] == pytest.approx(expected, rel=1e-6)
    assert curves_of(ncv_torch.make_lattice(path), 0)[2].tolist() == pytest.approx(
        expected, rel=1e-6
    )
    bare = 3 * ISOTROPIC.values(2, 0, (0, 0, 1))["susceptibility"]
    assert 3 * free["susceptibility"].mean == pytest.approx(1 / (1 / bare + zj), rel=1e-6)


def test_theta_changes_chi_and_withholds_it_where_it_would_diverge(tmp_path):
    (path := tmp_path / "a.toml").write_text("weiss = 3\n" + ISOTROPIC.text())
    cold, hot = ncv_torch.measure(
        lattice=path, temperature=[2, 10], method="exact", observables="susceptibility"
    ).results
    bare = ISOTROPIC.values(10, 0, (0, 0, 1))["molar_susceptibility"]
    assert hot["molar_susceptibility"].mean == pytest.approx(bare * 10 / 7, rel=1e-6)
    assert cold["susceptibility"].mean is None
    assert codes(cold) == {"mean_field_order"}


def test_the_lowest_levels_have_their_total_spin(tmp_path):
    report = ncv_torch.measure(lattice="triangular:3x1", spin=1, levels=3, json=tmp_path / "a.json")
    found = [
        (x.energy, x.degeneracy, x.spin) for x in ncv_torch.load_report(tmp_path / "a.json").levels
    ]
    assert np.array(found) == pytest.approx(np.array([(0, 1, 0), (1, 9, 1), (3, 10, 2)]))
    assert "total spin" in ncv_torch.format_report(report)
    nickel = ncv_torch.measure(lattice=CASES / "nickel.toml", levels=5).levels
    assert [x.energy / 1.438777 for x in nickel] == pytest.approx([0, 2.7, 3.3])
    assert {x.spin for x in nickel} == {1}
