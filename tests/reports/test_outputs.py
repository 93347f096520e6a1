"""Every output of every method, along one direction and for a powder."""

import csv

import numpy as np
import pytest
from kronecker import random_magnet

import ncv_torch
from ncv_torch import Estimate

BUDGETS = {"exact": {}, "lanczos": {}, "auto": {}, "qmc": {"samples": 400}}


def points(figure, label):
    """The heights of the markers in the panel with this label."""
    [axes] = [x for x in figure.axes if x.get_ylabel().startswith(label)]
    return sorted(axes.containers[-1].lines[0].get_ydata())


@pytest.mark.parametrize("direction", ["z", "1,0,1", "powder"])
@pytest.mark.parametrize("method", BUDGETS)
def test_the_table_the_files_and_the_plot_agree(method, direction, tmp_path):
    paths = {"json": tmp_path / "a.json", "csv": tmp_path / "a.csv", "plot": tmp_path / "a.png"}
    report = ncv_torch.measure(
        lattice="chain:4", delta=0.5, direction=direction, field=1, temperature=[2, 3],
        method=method, observables=["susceptibility", "correlation", "structure_factor"], seed=1,
        **BUDGETS[method], **paths,
    )  # fmt: skip
    moments = [x["magnetization"] for x in report.results]
    stored = ncv_torch.load_report(paths["json"])
    rows = csv.DictReader(paths["csv"].read_text().splitlines())
    means = [x.mean for x in moments]
    assert [float(x["mean"]) for x in rows if x["observable"] == "magnetization"] == means
    assert all(str(x).removesuffix("(0)") in ncv_torch.format_report(stored) for x in moments)
    assert points(ncv_torch.draw(stored), "$M") == sorted(means)
    assert paths["plot"].stat().st_size


@pytest.mark.parametrize("direction", ["x", "powder"])
def test_the_infinite_crystal_has_every_output(direction, tmp_path, monkeypatch):
    monkeypatch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 8)
    report = ncv_torch.measure(
        lattice="chain", size="bulk", delta=0.5, direction=direction, temperature=[2, 3],
        method="exact", observables="susceptibility", json=tmp_path / "a.json",
        csv=tmp_path / "a.csv",
    )  # fmt: skip
    stored = ncv_torch.load_report(tmp_path / "a.json")
    means = sorted(x["susceptibility"].mean for x in report.results)
    assert points(ncv_torch.draw(stored), r"$\chi") == means
    assert "[size error]" in ncv_torch.format_report(stored)


@pytest.mark.parametrize("direction", ["x", "powder"])
def test_a_plot_shows_the_moment_of_the_g_tensors(direction, tmp_path):
    report = ncv_torch.measure(
        lattice=random_magnet(1).write(tmp_path), direction=direction, temperature=[1, 2], field=1,
        method="exact",
    )  # fmt: skip
    molar = sorted(x["molar_magnetization"].mean for x in report.results)
    assert points(ncv_torch.draw(report), "$M") == pytest.approx(molar)


@pytest.mark.parametrize("error", [0.0, 0.02, 300.0])
def test_a_zero_has_no_sign(error):
    for mean in (np.negative(0.0), -1e-9 * error):
        assert "-" not in f"{Estimate(mean, error)} {Estimate(mean, error, size_error=error)}"
