import os
from unittest import mock

import hypothesis
import pytest
import torch

import ncv_torch
from ncv_torch.training.exporter import Exporter

os.environ["NCV_DEVICE"] = "cpu"  # where there is a GPU, test_devices.py uses it
torch.set_num_threads(1)  # the tensors are small, and one thread gives the same bits everywhere
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    """A new network's weights do not depend on which tests ran before."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def no_export():
    """Tracing model.pt2 takes ten seconds, so only the tests that ask for `exporting` do it."""
    with mock.patch("ncv_torch.training.trainer.Exporter"):
        yield


@pytest.fixture
def exporting(monkeypatch):
    monkeypatch.setattr("ncv_torch.training.trainer.Exporter", Exporter)


@pytest.fixture(scope="session")
def transformer_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("transformer")
    return ncv_torch.fit(lattice="triangular:3x1", beta=6, steps=120, seed=1, out=out)


@pytest.fixture(scope="session")
def loop_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("loop")
    return ncv_torch.fit(
        lattice="triangular:3x3", beta=1.5, model="loop", window=14, steps=120, seed=1, out=out
    )
