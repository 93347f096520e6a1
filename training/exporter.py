"""The helper process that traces a run's model.pt2 while the training goes on."""

import logging
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import torch

from ..models import catalog, export
from ..runtime.interruption import Interruption
from ..storage import files
from ..storage.run_folder import PROGRAM, SCRIPT, Run, load_run

log = logging.getLogger("ncv_torch")
SECONDS_TO_SAVE = 2.0


class Exporter:
    """A helper process that traces the model, so that a short training does not wait for that."""

    def __init__(self, run: Run) -> None:
        self.path = run.path
        package = sys.modules["ncv_torch"].__file__ or ""
        home = Path(package).parents[Path(package).stem == "__init__"]
        program = (
            f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import serve; serve()"
        )
        self._helper = subprocess.Popen(
            [sys.executable, "-c", program, home, run.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
            start_new_session=True,  # Ctrl-C is for the training alone
        )

    def write(self, stop: Interruption) -> None:
        """Export the run's stored weights. After a signal, wait no longer than a save takes."""
        patience = math.inf
        request = b"\n"
        while time.monotonic() < patience:
            if stop():
                patience = min(patience, time.monotonic() + 2 * SECONDS_TO_SAVE)
            try:
                content, complaint = self._helper.communicate(request, timeout=0.1)
            except subprocess.TimeoutExpired:
                request = b""
                continue
            if not self._helper.returncode:
                files.write_bytes(self.path / PROGRAM, content)
                return
            lines = complaint.decode(errors="replace").strip().splitlines()
            cause = lines[-1] if lines else f"its process ended with {self._helper.returncode}"
            instead = f" Use the run's {SCRIPT}." if (self.path / SCRIPT).exists() else ""
            log.warning(
                "PyTorch %s could not export %s: %s.%s", torch.__version__, PROGRAM, cause, instead
            )
            return
        log.warning("There was no time to export %s. --resume writes it.", PROGRAM)

    def close(self) -> None:
        with self._helper:
            self._helper.kill()


def serve() -> None:
    """Trace the model in the helper, wait for a line, and then answer with the run's program.

    If that fails, the last line of its error output names the cause.
    """
    answer = sys.stdout.buffer
    sys.stdout = sys.stderr
    try:
        run = load_run(sys.argv[2])
        model = catalog.build(run.lattice, run.config).eval()
        program = export.trace(model)
        if sys.stdin.readline():
            model.load_state_dict(run.weights())
            answer.write(export.to_bytes(program, model, run.fingerprint))
            answer.flush()
    except Exception as error:  # PyTorch's tracer raises many classes, with pages of advice.
        headline = str(error).strip().partition("\n")[0].rstrip(".")
        print(f"\n{type(error).__name__}: {headline}", flush=True)
        os._exit(1)
    os._exit(0)  # PyTorch takes a second to end
