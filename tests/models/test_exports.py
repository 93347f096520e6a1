"""The files that users load, on releases of PyTorch with TorchScript and without."""

import io
import json
import lzma
import re
import shutil
import zipfile
from unittest import mock

import pytest
import torch
import torch._dynamo  # before a test takes away what this release's optimizers import

import ncv_torch
from ncv_torch import Estimate, UserError, exact_values, make_lattice
from ncv_torch.models import catalog, export, programs, torchscript
from ncv_torch.models.config import LoopConfig
from ncv_torch.models.loop.window import WindowModel
from ncv_torch.training.exporter import Exporter

from helpers import (
    MIXED_FIVE,
    MIXED_TRIANGLE,
    ROOT,
    assert_agrees,
    finish,
    random_strings,
    scrambled,
    start,
    weight,
)

EXPORTS = ("model.torchscript.pt", "model.pt2")
SHAPES = [(1, 0), (3, 0), (0, 4), (1, 1), (2, 2), (7, 5), (300, 20), (2, 90)]
WITH_TORCH_ALONE = """
import sys, torch
path, batches = torch.load("cases.pt")
models = [torch.export.load(path + "/model.pt2").module()]
if hasattr(torch.jit, "load"):
    models.append(torch.jit.load(path + "/model.torchscript.pt"))
for model in models:
    for strings, expected in batches:
        torch.testing.assert_close(model(strings), expected, atol=1e-4, rtol=1e-4)
print(list(models[0](batches[5][0]).shape))
assert "ncv_torch" not in sys.modules
"""


@pytest.mark.parametrize("model", ["transformer", "loop"])
def test_the_main_job_needs_no_torchscript(model, tmp_path, monkeypatch, caplog):
    for name in ("script", "save", "load", "trace", "export", "optimized_execution"):
        monkeypatch.delattr(torch.jit, name, raising=False)
    assert not torchscript.available()
    run = ncv_torch.fit(
        lattice="triangular:3x1", beta=6, model=model, steps=60, seed=1, out=tmp_path
    )
    assert caplog.text.count("cannot write TorchScript") == 1
    assert not (tmp_path / "model.torchscript.pt").exists()
    sign = ncv_torch.measure(run, samples=5000, seed=1).results[0]["sign"]
    assert sign.variance_reduction > 20
    assert abs(sign.deviation) < 4


@pytest.fixture(scope="module", params=["transformer", "loop"])
def shipped(request, tmp_path_factory):
    """A run, and a folder that holds its exports and run.json alone."""
    out = tmp_path_factory.mktemp("run")
    folder = tmp_path_factory.mktemp("shipped")
    with mock.patch("ncv_torch.training.trainer.Exporter", Exporter):
        lattice = MIXED_TRIANGLE if request.param == "transformer" else MIXED_FIVE
        run = ncv_torch.fit(
            lattice=lattice, beta=[3, 4], model=request.param, steps=80, seed=1, out=out
        )
    for name in ("run.json", *EXPORTS):
        if (out / name).exists():
            shutil.copy(out / name, folder)
    return run, folder


def skip_if_too_old_for_the_transformer():
    if torch.__version__ < "2.13":  # PyTorch compares this as a version.
        pytest.skip("this PyTorch cannot trace the transformer, and writes TorchScript alone")


def export_in(folder, name):
    if name == EXPORTS[0] and not torchscript.available():
        pytest.skip("this PyTorch has no TorchScript")
    if name == EXPORTS[1] and not (folder / name).exists():
        skip_if_too_old_for_the_transformer()
        assert (folder / EXPORTS[0]).exists()
    return folder / name


def test_the_exports_equal_the_eager_model(shipped, tmp_path):
    run, folder = shipped
    export_in(folder, EXPORTS[1])
    eager = run.exported(torch.device("cpu"))
    shape = [7, 4] if run.model == "transformer" else [7]
    batches = [random_strings(run.lattice, *x) for x in SHAPES] + [torch.full((2, 3), -1)]
    torch.save((str(folder), [(x, eager(x)) for x in batches]), tmp_path / "cases.pt")
    assert finish(start("-I", "-c", WITH_TORCH_ALONE, cwd=tmp_path)) == f"{shape}\n"
    assert torch.__path__[0].encode() not in (run.path / "model.pt2").read_bytes()


@pytest.mark.parametrize("name", EXPORTS)
def test_an_estimate_through_an_export_equals_that_from_the_weights(shipped, name):
    run, folder = shipped
    settings = {"beta": 3.5, "samples": 3000, "seed": 2, "observables": "susceptibility"}
    [ours], [theirs] = (
        ncv_torch.measure(x, **settings).results for x in (run, export_in(folder, name))
    )
    assert theirs.estimator == "model"
    assert not theirs.warnings
    for key in ("sign", "energy", "susceptibility"):
        assert theirs[key].mean == pytest.approx(ours[key].mean, abs=0.02 * ours[key].error)
        assert theirs[key].error == pytest.approx(ours[key].error, rel=0.02)
        assert_agrees(theirs[key], 0.03 * abs(theirs[key].exact))
    masses = [x.record.diagnostics[0]["stray_mass"] for x in (ours, theirs)]
    assert masses[0] == pytest.approx(masses[1], rel=1e-3)


@pytest.mark.parametrize("name", EXPORTS)
def test_what_an_export_cannot_serve_is_refused_by_name(shipped, name, tmp_path):
    path = export_in(shutil.copytree(shipped[1], tmp_path / "copy"), name)
    for settings, cause in (({"lattice": "chain:4"}, "cannot serve"), ({"window": 9}, "--window")):
        with pytest.raises(UserError, match=cause):
            ncv_torch.measure(path, **settings)
    description = json.loads((path.parent / "run.json").read_text())
    (path.parent / "run.json").write_text(json.dumps(description | {"seed": 2}))
    with pytest.raises(UserError, match="of another run"):
        ncv_torch.measure(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(UserError, match="damaged"):
        ncv_torch.measure(path)
    (path.parent / "run.json").unlink()
    with pytest.raises(UserError, match="run.json beside it"):
        ncv_torch.measure(path)


def test_weights_are_no_export_and_torchscript_may_be_lacking(shipped, monkeypatch):
    with pytest.raises(UserError, match="is no export"):
        ncv_torch.measure(shipped[0].path / "weights.pt")
    path = export_in(shipped[1], EXPORTS[0])
    monkeypatch.delattr(torch.jit, "load")
    with pytest.raises(UserError, match="cannot load TorchScript"):
        ncv_torch.measure(path)


def test_a_run_folder_loads_no_export(shipped, tmp_path):
    folder = shutil.copytree(shipped[0].path, tmp_path / "copy")
    for name in EXPORTS:
        (folder / name).write_bytes(b"not an archive")
    assert_agrees(ncv_torch.measure(folder, beta=3, samples=1000, seed=1).results[0]["sign"], 0.01)


@pytest.mark.parametrize("name", ["transformer", "loop"])
def test_an_export_of_format_1_estimates_and_is_told_from_another(name, tmp_path):
    stored = shutil.copytree(ROOT / "tests/stored/format-1" / name, tmp_path / "stored")
    path = export_in(stored, EXPORTS[0])
    (stored / "weights.pt").unlink()
    assert_agrees(ncv_torch.measure(path, samples=2000, seed=1).results[0]["sign"], 0.008)
    description = json.loads((stored / "run.json").read_text())
    description["lattice"]["couplings"][0] = -2.0
    (stored / "run.json").write_text(json.dumps(description))
    with pytest.raises(UserError, match="of another run"):
        ncv_torch.measure(path)


@pytest.mark.skipif(not torch.__version__.startswith("2.13"), reason="PyTorch 2.13 wrote the file")
def test_a_program_of_format_2_gives_its_outputs_one_by_one(tmp_path):
    stored = shutil.copytree(ROOT / "tests/stored/format-4/exported", tmp_path / "stored")
    (stored / "model.pt2").write_bytes(lzma.decompress((stored / "model.pt2.xz").read_bytes()))
    [result] = ncv_torch.measure(
        stored / "model.pt2", beta=5, samples=6000, seed=1, observables="susceptibility"
    ).results
    assert_agrees(result["sign"], 0.002)
    assert_agrees(result["susceptibility"], 0.03)


@pytest.mark.parametrize(
    "lattice", [MIXED_TRIANGLE, make_lattice("triangular:2x2")], ids=["3", "4"]
)
def test_a_program_with_tables_has_the_weights_that_came_after_its_tracing(lattice):
    config = LoopConfig(6, 8, 1, True)
    program = export.trace(WindowModel(lattice, config))
    model = scrambled(WindowModel(lattice, config)).eval()
    module = torch.export.load(io.BytesIO(export.to_bytes(program, model, ""))).module()
    for shape in SHAPES:
        strings = random_strings(lattice, *shape)
        torch.testing.assert_close(module(strings), model(strings), atol=1e-5, rtol=1e-5)
    sign = model.graph.signs(strings)
    served = programs.as_model(module, model, export.FORMAT)
    found, truth = (x.controls(strings, sign, 2.0, 99, True)[0] for x in (served, model))
    torch.testing.assert_close(found, truth, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_the_example_improves_the_sign_of_stored_strings(shipped, tmp_path):
    lattice = shipped[0].lattice
    drawn = ncv_torch.sample(lattice=lattice, beta=3, samples=4000, seed=1)
    torch.save(drawn.tensors(), tmp_path / "strings.pt")
    path = shipped[1] / EXPORTS[shipped[0].model == "loop" or not torchscript.available()]
    printed = finish(start("-I", ROOT / "examples/use_export.py", path, tmp_path / "strings.pt"))
    _, raw_error, mean, error = map(float, re.findall(r"-?[\d.]+", printed))
    assert_agrees(Estimate(mean, error), raw_error / 2, exact_values(lattice, 3).sign)


def test_samples_have_the_signs_and_weights_of_a_plain_tracer():
    drawn = ncv_torch.sample(lattice=MIXED_FIVE, beta=1.5, samples=20_001, seed=1)
    assert drawn.strings.dtype == torch.int64
    assert len(drawn.strings) == len(drawn.sign) == 20_001
    for k in range(0, 20_001, 400):
        string = drawn.strings[k, : drawn.order[k]].tolist()
        found = drawn.sign[k] * drawn.log_weight[k].exp()
        assert float(found) == pytest.approx(weight(MIXED_FIVE, string, 1.5))
    means = drawn.chain.bincount(drawn.sign) / drawn.chain.bincount()
    sign = Estimate(float(means.mean()), float(means.std()) / len(means) ** 0.5)
    assert_agrees(sign, 0.006, exact_values(MIXED_FIVE, 1.5).sign)
    for settings, cause in (({"beta": [1, 2]}, "one beta"), ({"beta": 1, "spin": 1}, "spin 1/2")):
        with pytest.raises(UserError, match=cause):
            ncv_torch.sample(lattice="chain:4", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("shipped", ["transformer"], indirect=True)
def test_a_program_that_pytorch_cannot_open_is_written_anew(shipped, tmp_path, exporting):
    export_in(shipped[1], EXPORTS[1])
    folder = shutil.copytree(shipped[0].path, tmp_path / "run")
    with zipfile.ZipFile(shipped[0].path / "model.pt2") as old:
        notes = {x: old.read(x) for x in old.namelist() if "/extra/" in x}
    with zipfile.ZipFile(folder / "model.pt2", "w") as new:
        for name, content in notes.items():
            new.writestr(name, content)
    with pytest.raises(UserError, match="another version.*--resume"):
        ncv_torch.measure(folder / "model.pt2", samples=100)
    assert ncv_torch.fit(out=folder, resume=True).steps == shipped[0].steps
    strings = torch.zeros(2, 3, dtype=torch.long)
    assert len(torch.export.load(folder / "model.pt2").module()(strings)) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [{"spec": "triangular:3x3"}, {"spec": "triangular:3x1", "delta": 0.5}], ids=str
)
def test_a_transformer_with_no_tables_or_with_xxz_is_exported_too(flags, tmp_path):
    skip_if_too_old_for_the_transformer()
    lattice = make_lattice(**flags)
    run = ncv_torch.fit(lattice=lattice, beta=1, steps=1, seed=1, out=tmp_path)
    model = scrambled(catalog.build(lattice, run.config)).eval()
    module = torch.export.load(io.BytesIO(export.to_bytes(export.trace(model), model, ""))).module()
    for shape in SHAPES:
        strings = random_strings(lattice, *shape)
        torch.testing.assert_close(module(strings), model(strings), atol=1e-4, rtol=1e-4)
    served = programs.as_model(module, model, export.FORMAT)
    sign = model.graph.signs(strings)
    found, truth = (x.controls(strings[:, :6], sign, 1.05, 20, False) for x in (served, model))
    torch.testing.assert_close(found, truth, atol=1e-4, rtol=1e-4)
