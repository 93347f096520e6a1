"""Files of each released format, which every later release must open. Never rewrite them."""

import json
import shutil
import tarfile

import pytest
import torch

import ncv_torch
from ncv_torch.models import catalog
from ncv_torch.reports.result_file import report_to_dict

from helpers import CASES, ROOT, assert_agrees


def assert_holds(new, old):
    """Every value of the older format is there, under its key."""
    if isinstance(old, dict):
        for key in old.keys() - {"format"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/format-1", tmp_path / "stored")


@pytest.mark.parametrize("name", ["transformer", "loop"])
def test_a_run_folder_estimates_and_resumes(stored, name):
    run = ncv_torch.load_run(stored / name)
    assert (run.model, run.betas, run.finished) == (name, (3.0,), False)
    eager = catalog.build(run.lattice, run.config).eval().requires_grad_(False)
    eager.load_state_dict(run.weights())
    known = json.loads((stored / "outputs.json").read_text())[name]
    for model in (eager, run.exported(torch.device("cpu"))):
        found = model(torch.tensor(known["strings"])).exp().flatten().tolist()
        assert found == pytest.approx(known["exp of outputs"], rel=1e-3)
    [result] = ncv_torch.measure(run, samples=2000, seed=1).results
    assert_agrees(result["sign"], 0.008)
    resumed = ncv_torch.fit(out=run, resume=True)
    assert resumed.finished
    assert resumed.steps == 40 > run.steps


def test_a_result_opens_whole_and_merges(stored):
    path = stored / "result.json"
    new = stored / "new.json"
    report = ncv_torch.load_report(path)
    assert_holds(json.loads(json.dumps(report_to_dict(report))), json.loads(path.read_text()))
    [old] = report.results
    ncv_torch.measure(
        lattice=report.lattice, beta=3, samples=500, observables=old.wanted, seed=2, json=new
    )
    [again] = ncv_torch.merge(path).results
    [merged] = ncv_torch.merge(path, new).results
    assert again["energy"].mean == pytest.approx(old["energy"].mean)
    assert merged.samples == old.samples + 500
    assert_agrees(merged["energy"], 0.02)


def test_an_unfinished_estimate_resumes(stored):
    settings = {"samples": 1280, "json": stored / "unfinished.json", "resume": True}
    [result] = ncv_torch.measure(stored / "loop", **settings).results
    assert result.samples == 1280
    assert result.record.streams == ["seed 3, rank 0"]
    assert_agrees(result["sign"], 0.008)


def test_the_files_of_format_2(tmp_path):
    """A magnet with units, labels and mixed spins, in a field, by the loop-wise estimator."""
    stored = shutil.copytree(ROOT / "tests/stored/format-2", tmp_path / "stored")
    for name in ("result.json", "measured.json"):
        report = ncv_torch.load_report(stored / name)
        assert_holds(
            json.loads(json.dumps(report_to_dict(report))), json.loads((stored / name).read_text())
        )
    assert report.comparison.g.mean == pytest.approx(2.1, abs=0.1)
    settings = {
        "temperature": 8,
        "field": 12,
        "estimator": "loopwise",
        "samples": 2048,
        "observables": "correlation",
    }
    path = stored / "unfinished.json"
    ncv_torch.measure(lattice=stored / "magnet.toml", json=path, resume=True, **settings)
    [merged] = ncv_torch.merge(stored / "result.json", path).results
    assert merged.samples == 2048 + 640
    assert merged.correlation[0].component == "zz"
    assert_agrees(merged["molar_magnetization"], 0.06)
    run = ncv_torch.load_run(stored / "run")
    assert run.lattice.labels == ("Cu1", "Cu2", "Cu3")
    assert_agrees(ncv_torch.measure(run, samples=2000, seed=1).results[0]["sign"], 0.008)


def test_the_files_of_format_3(tmp_path):
    """Lanczos, the loop sampler with its checkpoint, a crystal, and a refinement."""
    stored = shutil.copytree(ROOT / "tests/stored/format-3", tmp_path / "stored")
    for path in stored.glob("*.json"):
        report = ncv_torch.load_report(path)
        assert_holds(json.loads(json.dumps(report_to_dict(report))), json.loads(path.read_text()))
    assert ncv_torch.load_report(stored / "refined.json").refined["J"].error > 0
    assert ncv_torch.load_report(stored / "bulk.json").results[0]["energy"].size_error > 0
    [merged] = ncv_torch.merge(stored / "lanczos.json").results
    assert_agrees(merged["energy"], 0.02)
    settings = {"samples": 2048, "chains": 16, "json": stored / "unfinished.json", "resume": True}
    [result] = ncv_torch.measure(lattice="chain:8", beta=2, **settings).results
    assert result.samples == 2048
    assert result.record.streams == ["seed 3, rank 0"]
    assert_agrees(result["energy"], 0.01)


def test_the_files_of_format_4(tmp_path):
    """Tensors: by Wilson loops, by Lanczos and for a powder, and a transformer for XXZ."""
    stored = shutil.copytree(ROOT / "tests/stored/format-4", tmp_path / "stored")
    for path in stored.glob("*.json"):
        report = ncv_torch.load_report(path)
        assert_holds(json.loads(json.dumps(report_to_dict(report))), json.loads(path.read_text()))
        assert report.lattice.has_tensors != bool(report.refined)
        assert report.lattice.is_powder == (path.stem == "powder")
    for name in ("wilson.json", "lanczos.json"):
        [merged] = ncv_torch.merge(stored / name).results
        assert_agrees(
            merged["susceptibility"],
            0.02,
            ncv_torch.load_report(stored / name).results[0]["susceptibility"].exact,
        )
    [result] = ncv_torch.measure(stored / "run", samples=2000, seed=1).results
    assert result["sign"].variance_reduction > 10
    assert_agrees(result["energy"], 0.01)


STOPPED = json.loads((ROOT / "tests/stored/format-4/stopped.keywords").read_text())


@pytest.mark.parametrize("name", STOPPED)
def test_a_stopped_run_of_each_method_goes_on(name, tmp_path, monkeypatch):
    """Each was stopped by a signal, with seed 1 and the keywords of stopped.keywords."""
    monkeypatch.chdir(tmp_path)
    with tarfile.open(ROOT / "tests/stored/format-4/stopped.tar.xz") as archive:
        archive.extract(f"stopped-{name}.json.checkpoint", filter="data")
    for case in ("dimer.toml", "chi.csv"):
        shutil.copy(CASES / case, tmp_path)
    flags = STOPPED[name]
    report = ncv_torch.measure(**flags, json=f"stopped-{name}.json", resume=True)
    assert report.seed == 1
    assert not report.interrupted
    if name == "refine":
        assert_agrees(report.refined["J"], 0.1, ncv_torch.make_lattice("dimer.toml").couplings[0])
        return
    magnet = {k: flags[k] for k in ("lattice", "delta", "direction", "field") if k in flags}
    if name in ("bulk", "auto"):  # so hot a chain does not feel its length
        magnet["lattice"] = "chain:10"
    [result] = report.results[-1:]
    [truth] = ncv_torch.measure(
        **magnet, beta=result.beta, method="exact", observables=flags.get("observables", ())
    ).results
    for key in {"energy", flags.get("observables", "energy")}:
        assert_agrees(result[key], 0.04, truth[key].mean)
