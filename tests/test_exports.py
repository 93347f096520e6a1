"""The files that users load, on releases of PyTorch with TorchScript and without."""

import pytest
import torch

import ncv_torch
from ncv_torch.models import torchscript

from helpers import RING, finish, random_strings, start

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


@pytest.mark.parametrize(
    ("model", "lattice", "shape"), [("transformer", "triangular:3x1", [7, 4]), ("loop", RING, [7])]
)
def test_the_exports_equal_the_eager_model(model, lattice, shape, tmp_path, exporting):
    run = ncv_torch.fit(
        lattice=lattice, beta=2, model=model, steps=30, seed=1, out=tmp_path / "run"
    )
    eager = run.exported(torch.device("cpu"))
    batches = [random_strings(run.lattice, *x) for x in SHAPES] + [torch.full((2, 3), -1)]
    torch.save((str(run.path), [(x, eager(x)) for x in batches]), tmp_path / "cases.pt")
    assert finish(start("-I", "-c", WITH_TORCH_ALONE, cwd=tmp_path)) == f"{shape}\n"
    assert torch.__path__[0].encode() not in (run.path / "model.pt2").read_bytes()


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
    assert sign.variance_reduction > 20 and abs(sign.deviation) < 4
