import errno
import fcntl
import os
import re
import signal
import subprocess
import sys

import pytest

import ncv_torch
from ncv_torch import UserError
from ncv_torch.storage.locks import locked

from helpers import ROOT, snapshot, start, wait_for


@pytest.mark.slow
def test_the_slurm_recipe_goes_on_until_its_samples_are_drawn(tmp_path):
    page = (ROOT / "docs/long-runs.md").read_text("utf-8")
    [recipe] = re.findall(r"```sh\n(#!/bin/bash.*?)```", page, re.S)
    smaller = "--lattice triangular:3x1 --beta 4 --samples 6e6 --checkpoint-minutes 1e-3"
    recipe, count = re.subn(r"--lattice .*--samples \S+", smaller, recipe)
    assert count == 1
    programs = {
        "job": recipe,
        "scontrol": '#!/bin/sh\necho "$@" >> asked\n',
        "ncv-estimate": f'#!/bin/sh\nexec "{sys.executable}" "{ROOT}/estimate.py" "$@"\n',
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_ID": "3", "SLURM_JOB_ID": "73"}
    environment = os.environ | slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.DEVNULL}
    result = tmp_path / "results/part-3.json"

    with subprocess.Popen(["./job"], **options) as job:
        wait_for(result.with_name("part-3.json.checkpoint").exists, job)
        job.send_signal(getattr(signal, "SIG" + re.search(r"--signal=B:(\w+)@", recipe)[1]))
    assert (tmp_path / "asked").read_text() == "requeue 70_3\n"
    assert 0 < ncv_torch.load_report(result).results[0].samples < 6e6

    subprocess.run(["./job"], check=True, **options)
    [whole] = ncv_torch.load_report(result).results
    assert whole.samples == 6e6
    assert not whole.warnings
    before = snapshot(tmp_path)
    subprocess.run(["./job"], check=True, **options)
    assert snapshot(tmp_path) == before
    assert (tmp_path / "asked").read_text().count("\n") == 1


def test_picking_up_never_takes_another_estimate_for_this_one(tmp_path):
    settings = {"lattice": "triangular:3x1", "samples": 500, "json": tmp_path / "a.json"}
    ncv_torch.measure(**settings, beta=1, pick_up=True)
    with pytest.raises(UserError, match="another estimate"):
        ncv_torch.measure(**settings, beta=2, pick_up=True)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_with_no_flock(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr("ncv_torch.storage.locks.LEASE_SECONDS", 1.0)
    settings = {"lattice": "triangular:3x1", "beta": 2, "steps": 2, "out": tmp_path}
    assert ncv_torch.fit(**settings).finished
    with locked(tmp_path / ".lock", tmp_path), pytest.raises(UserError, match="Another process"):
        ncv_torch.fit(**settings, overwrite=True)

    killed_on_another_node = f"""
import os, socket
socket.gethostname = lambda: "another-node"
import filelock
lease = filelock.SoftFileLease({str(tmp_path / ".lock.lease")!r}, lease_duration=1.0)
lease.acquire()
os._exit(9)
"""
    with start("-c", killed_on_another_node) as process:
        assert process.wait() == 9
    assert (tmp_path / ".lock.lease").exists()
    assert ncv_torch.fit(out=tmp_path, resume=True).finished
    assert not list(tmp_path.glob(".lock*"))
