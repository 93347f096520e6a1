"""The rounds of an infinite crystal: what they repeat, where they stop, and who may join them."""

import shutil
import signal

import numpy as np
import pytest

import ncv_torch
from ncv_torch.methods.bulk import rounds
from ncv_torch.methods.bulk.findings import Finding
from ncv_torch.methods.bulk.source import Offer, Source
from ncv_torch.methods.bulk.sources import SOURCES
from ncv_torch.methods.registry import METHODS
from ncv_torch.methods.spectra.method import Diagonalization
from ncv_torch.tools.reproduce import solved
from ncv_torch.tools.reproduce.exact_crystals import Draw, compared, without_mps

from helpers import CASES, ROOT, at_call, codes

PLANE = {"lattice": "triangular", "size": "bulk", "temperature": [1, 0.4], "seed": 1}


def means(report):
    return [(x["energy"].mean, x["energy"].total_error) for x in report.results]


def test_a_signal_leaves_the_last_round_and_resuming_repeats_the_whole_run(tmp_path, monkeypatch):
    whole = ncv_torch.measure(**PLANE, rounds=4)
    path = tmp_path / "a.json"
    at_call(monkeypatch, rounds.Rounds, "_attempt", 3, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(**PLANE, rounds=4, json=path)
    stopped = ncv_torch.load_report(path)
    assert stopped.rounds == 2
    assert [codes(x) for x in stopped.results] == [{"interrupted"}] * 2
    resumed = ncv_torch.measure(**PLANE, rounds=4, json=path, resume=True)
    assert means(resumed) == means(whole)
    assert ncv_torch.load_report(path).results[1].tori == whole.results[1].tori


def test_the_rounds_of_a_timed_run_repeat_it():
    timed = ncv_torch.measure(**PLANE, minutes=0.05)
    assert means(ncv_torch.measure(**PLANE, rounds=timed.rounds)) == means(timed)


def test_a_stopped_run_of_the_last_release_resumes(tmp_path):
    shutil.copy(
        ROOT / "tests/stored/format-5/stopped_bulk.json.checkpoint", tmp_path / "a.json.checkpoint"
    )
    flags = PLANE | {"temperature": 0.5, "seed": None, "json": tmp_path / "a.json"}
    report = ncv_torch.measure(**flags, rounds=2, resume=True)
    old = ncv_torch.load_report(ROOT / "tests/stored/format-5/bulk.json").results[1]["energy"]
    new = report.results[0]["energy"]
    assert report.seed == 3
    assert abs(new.mean - old.mean) < 3 * np.hypot(new.total_error, old.total_error) < 0.1


def test_a_new_source_takes_one_class_and_one_line(monkeypatch):
    class Oracle(Source):
        name = "oracle"

        def applies(self):
            return True

        def offer(self, known):
            return None if self.done else Offer({}, 0.1, known.looseness)

        def run(self, step, context):
            column = np.array([-7 + 0 * self.grid.betas, 1e-9 + 0 * self.grid.betas])
            return [Finding("crystal", self.name, {"energy": column})]

    monkeypatch.setattr("ncv_torch.methods.bulk.method.SOURCES", [Oracle, *SOURCES])
    results = ncv_torch.measure(**PLANE).results
    assert [(x.method, x["energy"].mean) for x in results] == [("oracle", -7)] * 2


def test_a_newly_registered_method_solves_the_tori(monkeypatch):
    class Mine(Diagonalization):
        name = "mine"

    monkeypatch.setitem(METHODS, "mine", Mine)
    report = ncv_torch.measure(**PLANE, method="mine", rounds=1)
    assert {x.method for x in report.results[0].tori} == {"mine"}


def test_each_torus_is_kept_and_drawn_where_the_crystal_is_withheld():
    flags = PLANE | {"temperature": [0.06, 0.05, 0.04], "observables": "specific_heat"}
    report = ncv_torch.measure(**flags, rounds=2)
    assert report.results[0]["specific_heat"].mean is None
    torus = max(report.results[0].tori, key=lambda x: x.sites * (x.method == "exact"))
    [alone] = ncv_torch.measure(
        **flags | {"size": None, "temperature": 0.06}, sites=torus.sites, method="exact"
    ).results
    assert torus.observables["specific_heat"].mean == pytest.approx(alone["specific_heat"].mean)
    assert f"{torus.sites} sites" in [x.get_label() for x in ncv_torch.draw(report).axes[1].lines]


def test_thousands_of_temperatures_are_interpolated_within_their_errors():
    temperatures = np.geomspace(0.3, 3, 500).tolist()
    rows = compared(Draw(solved.xy_chain(1, 0.5), temperatures[::5]), rounds=5)
    assert max(abs(x["mean"] - x["truth"]) / x["error"] for x in rows) < 4
    assert max(x["error"] for x in rows) < 1e-3


@pytest.mark.parametrize(
    ("draw", "printed"),
    [
        (Draw(solved.ising_plane([-1, -1, 0]), [3, 1.5, 0.8, 0.57, 0.3]), 6),
        (Draw(solved.ising_plane([1, 1, 1]), [2, 0.7, 0.2]), 6),
        (Draw(solved.ising_chain(0.5, -1), [1, 0.3, 0.05]), 7),
        pytest.param(Draw(solved.xy_chain(-1, 0), [1, 0.1], 0.5), 7, marks=pytest.mark.slow),
        (Draw(solved.majumdar_ghosh(), [0.008]), 1),
        (Draw(solved.molecules([(0.5, [1, -0.4]), (1, [0.7])]), [2, 0.05], 0.4), 10),
    ],
    ids=["Onsager", "Wannier", "ferromagnet", "critical chain", "Majumdar-Ghosh", "molecules"],
)
def test_the_size_errors_cover_solved_crystals(draw, printed, monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 18)
    with without_mps():
        rows = [x for x in compared(draw, rounds=7, seed=1) if x["mean"] is not None]
    assert len(rows) >= printed
    assert max(abs(x["mean"] - x["truth"]) / x["error"] for x in rows) < 4
    assert all(x["mean"] >= 0 for x in rows if x["name"] != "energy")


def test_advice_names_only_flags_that_help():
    with pytest.raises(ncv_torch.UserError) as refusal:
        ncv_torch.measure(
            lattice="kagome", sites=144, beta=1, method="lanczos", observables="structure_factor"
        )
    assert "bulk" not in str(refusal.value)
    [result] = ncv_torch.measure(lattice=CASES / "bulk/pm_dimers.toml", size="bulk", beta=1).results
    assert "--" not in " ".join(result.record.notes)
