"""What we assume of our libraries, and of the way we are installed."""

import tomllib
import zipfile

import pytest
import torch
from hatchling.build import build_editable

import ncv_torch
from ncv_torch.models import torchscript
from ncv_torch.runtime.precision import cpu_has_bfloat16, full_precision

from helpers import ROOT, assert_agrees, finish, start

BARE = """
import sys
for name in ("gemmi", "tomlkit", "matplotlib", "openpyxl"):
    sys.modules[name] = None
import filelock
vars(filelock).pop("SoftFileLease", None)  # which an older one lacks
import ncv_torch
from ncv_torch import estimate, train
from unittest import mock
out = sys.argv[1]
words = ["--lattice", "triangular:3x1", "--beta", "3", "--steps", "5", "--out", out]
with mock.patch("ncv_torch.training.trainer.Exporter"):
    assert train.main(words) == 0
words = [out + sys.argv[2], "--samples", "500", "--json", out + "/a.json"]
assert estimate.main(words) == 0
"""


def test_the_papers_path_needs_none_of_the_other_packages(tmp_path):
    export = "/model.torchscript.pt" if torchscript.available() else ""
    assert "energy" in finish(start("-c", BARE, tmp_path, export))


def test_the_oldest_versions_are_those_that_we_test():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {"torch>=2.8", "gemmi>=0.7.3"} <= set(needs)
    assert '"torch==2.8.0" "gemmi==0.7.3"' in (ROOT / ".ci/torch").read_text()


def test_an_older_pytorch_lacks_two_calls(monkeypatch):
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    monkeypatch.setattr(torch.backends.cuda, "matmul", object())
    assert not cpu_has_bfloat16()
    with full_precision(torch.device("cpu")):
        assert torch.get_float32_matmul_precision() == "highest"


@pytest.mark.parametrize("direction", ["x", "1,2,3"])
def test_the_sparse_matrices_of_lanczos_keep_pytorchs_rules(direction, monkeypatch):
    made = []
    original = torch.sparse_csr_tensor

    def checked(*arguments, **_):
        made.append(original(*arguments, check_invariants=True))
        return made[-1]

    monkeypatch.setattr(torch, "sparse_csr_tensor", checked)
    magnet = {"delta": 0.5, "direction": direction, "field": 0.5, "beta": 1}
    [result] = ncv_torch.measure(
        **magnet, lattice="chain:12", method="lanczos", vectors=8, seed=1
    ).results
    [ring] = ncv_torch.measure(**magnet, lattice="chain:8", method="exact").results
    assert made
    assert_agrees(result["energy"], 0.02, ring["energy"].mean)  # So hot a ring has no size.


def test_an_editable_install_follows_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / build_editable(str(tmp_path))) as wheel:
        wheel.extractall(tmp_path / "site")
    program = "import ncv_torch.estimate as x, ncv_torch; print(x.__file__, ncv_torch.__version__)"
    printed = finish(start("-c", program, cwd=tmp_path / "site")).split()
    assert printed == [str(ROOT / "estimate.py"), ncv_torch.__version__]


def test_a_failed_export_names_its_cause(tmp_path, exporting, monkeypatch, caplog):
    """The helper process inherits a start-up file that breaks the tracer."""
    (tmp_path / "sitecustomize.py").write_text(
        "import torch\n"
        "class Unsupported(Exception): pass\n"
        "def export(*_, **__): raise Unsupported('no loops here\\n\\nThe error above occurred')\n"
        "torch.export.export = export\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    run = ncv_torch.fit(lattice="triangular:3x1", beta=3, steps=2, out=tmp_path / "run")
    assert "could not export model.pt2: Unsupported: no loops here." in caplog.text
    assert (run.path / "model.torchscript.pt").exists() == torchscript.available()
