"""What a training shows in TensorBoard."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ..samplers.rsse import Sampler
from ..samplers.topology.graph import CHANNELS
from ..storage.run_folder import LOGS

log = logging.getLogger("ncv_torch")


class Board:
    """A log that cannot be written is given up, since it must never end a training."""

    def __init__(self, run: Path, active: bool, step: int) -> None:
        self.writer: SummaryWriter | None = None
        self.last_step = step
        self.last_time = time.monotonic()
        if active:
            with self._guarded():
                folder = str((run / LOGS).resolve())
                self.writer = SummaryWriter(
                    folder, purge_step=step + 1 if step else None, flush_secs=20
                )

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *details: object) -> None:
        if self.writer is not None:
            with self._guarded():
                self.writer.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.writer = None
            log.warning("TensorBoard's log stops here: %s.", error.strerror)

    def _scalars(self, step: int, values: dict[str, float]) -> None:
        if (writer := self.writer) is not None:
            with self._guarded():
                for name, value in values.items():
                    writer.add_scalar(name, value, step)

    def step(self, step: int, losses: dict[str, Tensor], batch: int, source: object) -> None:
        now = time.monotonic()
        values = {f"loss/{name}": float(value) for name, value in losses.items()}
        values["throughput/strings_per_second"] = (
            (step - self.last_step) * batch / (now - self.last_time)
        )
        self.last_step = step
        self.last_time = now
        if isinstance(source, Sampler):
            proposed, accepted = source.channel_counts()
            rates = (accepted / proposed.clamp(min=1)).tolist()
            values |= {
                f"acceptance/{name}": rate for name, rate in zip(CHANNELS, rates, strict=True)
            }
        self._scalars(step, values)

    def validation(self, step: int, gain: float, loss: float, log_ratio: Tensor) -> None:
        self._scalars(step, {"validation/gain": gain, "validation/loss": loss})
        log_ratio = log_ratio[log_ratio.isfinite()]
        if self.writer is not None and len(log_ratio):
            with self._guarded():
                self.writer.add_histogram(
                    "validation/log_q_over_weight", log_ratio - log_ratio.median(), step
                )
