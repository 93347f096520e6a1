"""The method layer: its simplest member, and a toy method and a toy sampler from outside."""

import csv
import json
import math

import numpy as np
import pytest
import torch

import ncv_torch
from ncv_torch import Estimate, Lattice, UserError, estimate
from ncv_torch.analysis.observables import assemble
from ncv_torch.analysis.weighted import Controls, Weighted
from ncv_torch.methods.interface import Method
from ncv_torch.methods.qmc.chains import Chains
from ncv_torch.methods.qmc.samplers import SAMPLERS
from ncv_torch.methods.registry import METHODS
from ncv_torch.reports.record import Record
from ncv_torch.samplers.streams import Purpose, make_generator, restore

from helpers import CASES, assert_agrees, reference


def test_exact_gives_the_reference_values():
    rows = [x for x in reference("exact") if x["lattice"] in ("triangular:2x2", "triangular:3x3")]
    assert len(rows) > 10
    for row in rows:
        [result] = ncv_torch.measure(
            lattice=row["lattice"], beta=float(row["beta"]), method="exact",
            observables=["specific_heat", "susceptibility"],
        ).results  # fmt: skip
        assert (result.method, result.estimator, result["sign"].mean) == ("exact", None, None)
        for name in ("energy", "specific_heat", "susceptibility"):
            assert result[name].mean == pytest.approx(float(row[name]), rel=1e-7)
            assert result[name].error == 0


def test_a_dimer_in_a_field_through_every_output(tmp_path, capsys):
    paths = [tmp_path / f"a.{ending}" for ending in ("json", "csv", "png")]
    words = (
        "--lattice chain:2 --method exact --beta 2 --field 0.3 --observables entropy correlation"
    )
    flags = [
        x for path in paths for x in (f"--{path.suffix[1:].replace('png', 'plot')}", str(path))
    ]
    assert estimate.main(words.split() + flags) == 0
    levels = np.array([-0.75, -0.05, 0.25, 0.55])
    weight = np.exp(-2 * levels) / np.exp(-2 * levels).sum()
    entropy = -(weight @ np.log(weight)) / 2
    [stored] = json.loads(paths[0].read_text())["results"]
    found = stored["observables"]
    assert (stored["method"], stored["sites"], found["energy"]["size_error"]) == ("exact", 2, None)
    assert found["entropy"]["mean"] == pytest.approx(entropy)
    assert found["magnetization"]["mean"] == pytest.approx((weight[1] - weight[3]) / 2)
    assert found["correlation"][0]["mean"] == pytest.approx(weight @ [-1, 1, -1, 1] / 4)
    rows = {x["observable"]: x for x in csv.DictReader(paths[1].read_text().splitlines())}
    assert float(rows["entropy"]["mean"]) == pytest.approx(entropy)
    assert f"{entropy:.8g}" in capsys.readouterr().out
    assert paths[2].stat().st_size
    assert ncv_torch.merge(paths[0]).results[0]["entropy"].mean == pytest.approx(entropy)


def test_exact_against_a_measured_curve():
    report = ncv_torch.measure(
        lattice=CASES / "dimer.toml", measured=CASES / "chi.csv", method="exact",
        observables="molar_entropy",
    )  # fmt: skip
    assert report.comparison.g.mean == pytest.approx(2.1, abs=0.005)
    hottest = min(report.results, key=lambda x: x.beta)
    assert hottest["molar_entropy"].mean == pytest.approx(2 * 8.3145 * math.log(2), rel=0.02)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "exat"}, "Did you mean exact"),
        ({"method": "exact", "lattice": "chain:16"}, "16384 states"),
        ({"method": "exact", "estimator": "loopwise"}, "for --method qmc"),
        ({"sampler": "worm"}, "--sampler has no"),
        ({"target": "entropy", "target_error": 0.1}, "no entropy"),
    ],
)
def test_what_a_method_refuses(settings, cause):
    with pytest.raises(UserError, match=cause):
        ncv_torch.measure(**{"lattice": "chain:4", "beta": 1} | settings)


def test_chains_leave_the_entropy_unknown():
    [result] = ncv_torch.measure(
        lattice="chain:4", beta=1, samples=99, observables="entropy"
    ).results
    assert result["entropy"].mean is None
    assert "no entropy" in result.record.notes[-1]


class FirstOrder(Method):
    name = "first-order"

    def run(self, task, budget):
        results = []
        for problem in task.problems:
            lattice = problem.lattice
            energy = -3 / 16 * problem.beta * sum(x * x for x in lattice.couplings) / lattice.sites
            known = {"energy": [Estimate(energy, 0.0)]}
            found = assemble(problem, task.wanted, lambda x, k=known: k.get(x, [Estimate()]), None)
            record = Record(problem.beta, estimator=None, method=self.name, sites=lattice.sites)
            results.append(ncv_torch.Result(record, found.scalars, [], [], [], {}))
        return results


def test_a_method_from_outside(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, FirstOrder.name, FirstOrder)
    path = tmp_path / "a.json"
    ncv_torch.measure(
        lattice="chain:6", beta=0.01, method="first-order", json=path, plot=tmp_path / "a.png"
    )
    report = ncv_torch.load_report(path)
    exact = ncv_torch.exact_values(report.lattice, 0.01).energy
    assert report.results[0]["energy"].mean == pytest.approx(exact, rel=0.01)
    assert "first-order" in ncv_torch.format_report(report)


class Dimer(Chains):
    """The singlet's order is Poisson's. The triplet has none. Its columns are in its own order."""

    name = "dimer"

    def __init__(self, setup, choices):
        super().__init__(setup, choices)
        self.names = ("sign", "order_squared", "order")
        self.generator = make_generator(setup.stream(Purpose.TEST), setup.device)

    def create(self, count):
        self.order = torch.zeros(count, dtype=torch.float64)

    def sweep(self):
        beta = self.setup.problem.beta
        generator = self.generator
        singlet = torch.rand(len(self.order), generator=generator) < 1 / (1 + 3 * math.exp(-beta))
        self.order = torch.poisson(beta * singlet.double(), generator)

    def measure(self, count, overdue):
        order = self.order[:count]
        columns = torch.stack([order**0, order**2, order], 1)
        return Weighted(columns, Controls(columns[:, :0], 0 * order)), order

    def state_dict(self):
        return {"order": self.order, "random": self.generator.get_state()}

    def load_state_dict(self, state):
        self.order = state["order"]
        restore(self.generator, state["random"])


def test_a_sampler_from_outside(monkeypatch, tmp_path):
    monkeypatch.setitem(SAMPLERS, Dimer.name, Dimer)
    settings = {"lattice": "chain:2", "beta": 2, "sampler": "dimer", "observables": "specific_heat"}
    ncv_torch.measure(**settings, samples=5e4, seed=1, json=tmp_path / "a.json")
    [result] = ncv_torch.merge(tmp_path / "a.json").results
    assert result.record.diagnostics[0]["sampler"] == "dimer"
    assert not result.warnings
    assert_agrees(result["energy"], 0.003)
    assert_agrees(result["specific_heat"], 0.01)


def test_a_lattice_of_lists_or_arrays_is_one_of_tuples():
    bonds = [[0, 1], [1, 2], [2, 0]]
    couplings = [1.0, 1.0, 0.5]
    proper = Lattice("t", 3, ((0, 1), (1, 2), (2, 0)), (1.0, 1.0, 0.5), spins=(1, 0.5, 0.5))
    for kind in (list, np.array):
        found = Lattice("t", 3, kind(bonds), kind(couplings), spins=kind([1, 0.5, 0.5]))
        assert {found} == {proper}
    with pytest.raises(UserError, match="pairs of whole numbers"):
        Lattice("t", 3, [[0, 1.5]], [1])


def test_a_bond_keeps_the_name_of_its_coupling():
    lattice = ncv_torch.make_lattice("examples/cugeo3.toml", size="8")
    named = dict(zip(lattice.coupling_names, lattice.couplings, strict=True))
    assert set(named) == {"J1", "J2"}
    assert named["J1"] > named["J2"]
    assert Lattice.from_dict(lattice.to_dict()).coupling_names == lattice.coupling_names
    assert ncv_torch.make_lattice("square:4x4", 0.5).coupling_names.count("J2") == 32


def test_a_molecule_has_the_structure_factor_of_its_powder(tmp_path):
    sites = "".join(f'[[site]]\nlabel = "{x}"\nposition = [0, {x}, {x}]\n' for x in (1, 3))
    (tmp_path / "a.toml").write_text(sites + '[[bond]]\nsites = ["1", "3"]\nJ = 1\n')
    [result] = ncv_torch.measure(
        lattice=tmp_path / "a.toml", beta=50, method="exact", observables="structure_factor",
        plot=tmp_path / "a.png",
    ).results  # fmt: skip
    q, found = np.array([(x.q[0], x.mean) for x in result.structure_factor]).T
    assert found == pytest.approx(0.75 * (1 - np.sinc(q * 8**0.5 / np.pi)), abs=1e-9)


def test_dir_has_the_public_names():
    assert set(ncv_torch.__all__) <= set(dir(ncv_torch))
