"""The training loop."""

import copy
import logging
import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..models import catalog, torchscript
from ..runtime.interruption import Interruption
from ..runtime.progress import Progress
from ..runtime.ranks import Ranks
from ..samplers.streams import Purpose, make_generator, restore, stream
from ..storage import files, run_folder
from ..storage.run_folder import Run
from .board import Board
from .exporter import SECONDS_TO_SAVE, Exporter
from .feed import Feed
from .learner import Learner
from .sources import SampleSource
from .validation import assess

log = logging.getLogger("ncv_torch")
MOST_VALIDATIONS = 16  # in a budget
VALIDATION_STRINGS = 4096  # with no budget; half as many at most within one
GUARD_STEPS = 25  # between looks for a NaN, each of which reads from the device
MOST_SETBACKS = 8
EXIT_SECONDS = 1.5  # kept back from --minutes, for the last save and for Python to start and end


@dataclass
class Standing:
    """Where the training is. The lists have one entry for each part of the model."""

    best_loss: list[float]
    best_weights: list[dict[str, Tensor]]
    stale: list[int]  # validations since the best one
    step: int = 0
    progress: float = 0.0
    validated: float = 0.0  # the progress, or the epoch, of the last validation
    setbacks: int = 0
    gain: float | None = None
    seconds: float = 0.0  # of earlier commands
    judged_on: int = 0  # so many validation strings gave the best losses. Old checkpoints lack it


class Trainer:
    def __init__(
        self,
        run: Run,
        model: Any,
        sources: list[SampleSource],
        ranks: Ranks,
        started: float,
        stop: Interruption,
    ) -> None:
        self.stop = stop
        self.run = run
        self.model = model
        self.sources = sources
        self.ranks = ranks
        self.started = started
        self.objective = catalog.objective_for(model, run.recipe)
        self.learner = Learner(self.objective, run.recipe)
        unbounded = not (run.budget_minutes or run.budget_steps)
        affordable = max(256, 20_000_000 // model.cost // len(sources))
        size = VALIDATION_STRINGS if unbounded else min(affordable, VALIDATION_STRINGS // 2)
        if run.recipe.by_epoch:  # where a few lucky strings would stop a network for good
            size = max(size, min(2 * VALIDATION_STRINGS, (run.recipe.train_samples or 0) // 20))
        # A fixed set can be overfitted at any time, so it is watched more closely.
        worth = (run.budget_steps or 0) / 500 or 2 * (run.budget_minutes or 0)
        self.validations = min(
            MOST_VALIDATIONS, worth * (10 if run.data or run.recipe.train_samples else 1)
        )
        self.feeds = []
        for source in sources:
            source.settle(run.recipe, size, stop)
            seed = stream(run.seed, Purpose.AUGMENTATION, ranks.rank, source.pilot.beta)
            self.feeds.append(
                Feed(
                    source,
                    run.lattice,
                    self.objective,
                    run.recipe,
                    make_generator(seed, ranks.device),
                )
            )
        parts = self.objective.parts
        weights = [copy.deepcopy(part.state_dict()) for part in parts]
        self.standing = Standing([math.inf] * len(parts), weights, [0] * len(parts))
        self.standing.judged_on = size
        self.scripted = None
        if ranks.first and torchscript.available():
            self.scripted = torchscript.script(copy.deepcopy(model).cpu())
        self.resumed = False

    def train(self, checkpoint_seconds: float, show: bool) -> Run:
        """Go on until the budget is used, validation stalls, or a signal comes. Then export."""
        self.save(finished=False)
        if not self.ranks.first:
            return self._descend(checkpoint_seconds, False)
        if self.scripted is None:
            log.warning(
                "PyTorch %s cannot write TorchScript, so the run has no %s. Use its %s.",
                torch.__version__,
                run_folder.SCRIPT,
                run_folder.PROGRAM,
            )
        with closing(Exporter(self.run)) as exporter:
            run = self._descend(checkpoint_seconds, show)
            exporter.write(self.stop)
        return run

    def _descend(self, checkpoint_seconds: float, show: bool) -> Run:
        standing = self.standing
        ranks = self.ranks
        stop = self.stop
        with (
            Board(self.run.path, ranks.first, standing.step) as board,
            Progress("training", show) as bar,
        ):
            before = time.monotonic()
            self.validate(board, judge=not self.resumed)
            saved = begun = time.monotonic()
            schedule = self._schedule(begun, 1.5 * (begun - before))
            good = copy.deepcopy(self.learner.state_dict())
            steps_here = 0
            stopped = False
            while self.run.lattice.frustrated and not self._exhausted():
                now = time.monotonic()
                pace = (now - begun) / max(steps_here, 1)
                decided = ranks.largest(
                    [schedule(now + pace), stop(), now - saved > checkpoint_seconds]
                )
                standing.progress = min(decided[0], 1.0)
                stopped = bool(decided[1])
                if stopped or standing.progress >= 1:
                    break
                if decided[2]:
                    good = self._guard(good)
                    saved = now
                    self.save(finished=False)
                feed = self.feeds[standing.step % len(self.feeds)]
                losses = self.learner.step(
                    next(feed), feed.source.pilot.beta, standing.progress, ranks.average
                )
                standing.step = standing.step + 1
                steps_here = steps_here + 1
                if standing.step % GUARD_STEPS == 0 or steps_here == 1:
                    good = self._guard(good)
                    board.step(
                        standing.step,
                        losses,
                        self.run.recipe.batch * ranks.size,
                        feed.source.training,
                    )
                if self._validation_due():
                    good = self._guard(good)
                    self.validate(board, judge=True)
                bar.show(standing.progress, f"step {standing.step}, gain {standing.gain or 1:.4g}")
            self._guard(good)
            finished = not stopped or standing.progress >= 1
            if steps_here and finished:
                self.validate(board, judge=True, counts=not self.run.recipe.by_epoch)
            stop.cut_short = not finished
            return self.save(finished)

    def _schedule(self, begun: float, reserve: float) -> Callable[[float], float]:
        """Return the share of the budget that is used at a time."""
        run = self.run
        standing = self.standing
        if steps := run.budget_steps:
            return lambda now: standing.step / steps
        if not run.budget_minutes:
            return lambda now: 0.0
        whole = 60 * run.budget_minutes
        left = (
            whole
            - standing.seconds
            - (begun - self.started)
            - reserve
            - EXIT_SECONDS
            - SECONDS_TO_SAVE
        )
        if left <= 0 and not standing.step:
            log.warning(
                "Setting up took all of --minutes, so the model is untrained. Allow more time."
            )
        done = (
            min(standing.progress, standing.seconds / whole)
            if standing.progress >= 1
            else standing.progress
        )
        return lambda now: done + (1 - done) * (now - begun) / left if left > 0 else 1.0

    def _exhausted(self) -> bool:
        return (
            min(self.standing.stale) >= self.run.recipe.patience
            or self.standing.setbacks >= MOST_SETBACKS
        )

    def _validation_due(self) -> bool:
        standing = self.standing
        mark = (
            self.feeds[-1].epochs
            if self.run.recipe.by_epoch
            else int(standing.progress * self.validations)
        )
        due = bool(self.ranks.largest([mark > standing.validated])[0])
        standing.validated = mark
        return due

    def _guard(self, good: dict[str, Any]) -> dict[str, Any]:
        """Return the present state if it is finite.

        If not, go back to `good`, at half the learning rate.
        """
        if all(parameter.isfinite().all() for parameter in self.model.parameters()):
            return copy.deepcopy(self.learner.state_dict())
        rate = self.learner.rate / 2
        self.learner.load_state_dict(copy.deepcopy(good))
        self.learner.rate = rate
        self.standing.setbacks += 1
        log.warning(
            "A NaN at step %d: back to the last good state, at half the learning rate.",
            self.standing.step,
        )
        return good

    def validate(self, board: Board, judge: bool, counts: bool = True) -> None:
        """Log the held-out gain, and keep each part's best weights. `counts` uses up patience."""
        self.model.eval()
        found = self.stop.attempt(lambda: assess(self.objective, self.sources, self.run.recipe))
        self.model.train()
        if self.ranks.largest([found is None])[0] or found is None:
            return
        score, ratios = found
        self.ranks.average([score])
        standing = self.standing
        (log_ratio, *losses_by_part) = score.tolist()
        board.validation(standing.step, math.exp(-log_ratio), sum(losses_by_part), ratios)
        for index, (loss, part) in enumerate(
            zip(losses_by_part, self.objective.parts, strict=True)
        ):
            if not judge or standing.stale[index] >= self.run.recipe.patience:
                continue
            # Fresh samples cannot be overfitted, and the end of the schedule is yet to come.
            standing.stale[index] += counts and self.feeds[0].epoch is not None
            if loss < standing.best_loss[index]:
                standing.best_loss[index] = loss
                standing.stale[index] = 0
                standing.best_weights[index] = copy.deepcopy(part.state_dict())
                standing.gain = math.exp(-log_ratio)

    def save(self, finished: bool) -> Run:
        """Write the checkpoint, then the best weights, their export and the description."""
        standing = self.standing
        device = self.ranks.device
        seconds = standing.seconds + time.monotonic() - self.started
        random = _dropout_generator(device).get_state()
        by_rank = self.ranks.gather(
            {"feeds": [feed.state_dict() for feed in self.feeds], "random": random}
        )
        run = replace(
            self.run,
            seconds=seconds,
            steps=standing.step,
            finished=finished,
            validation_gain=standing.gain,
        )

        def write() -> None:
            stamp = {"format": run_folder.FORMAT}
            state = {
                "standing": asdict(standing) | {"seconds": seconds},
                "learner": self.learner.state_dict(),
            }
            files.write_tensors(
                run.path / run_folder.CHECKPOINT, stamp | state | {"ranks": by_rank}
            )
            best = copy.deepcopy(self.model)
            judged = math.isfinite(standing.best_loss[0])
            if judged and (finished or self.feeds[0].epoch is not None):  # else take the latest
                parts = catalog.objective_for(best, run.recipe).parts
                for part, weights in zip(parts, standing.best_weights, strict=True):
                    part.load_state_dict(weights)
            weights = best.cpu().state_dict()
            files.write_tensors(run.path / run_folder.WEIGHTS, stamp | {"weights": weights})
            with files.writing(run.path):  # an export must never hold other weights than the run
                (run.path / run_folder.PROGRAM).unlink(missing_ok=True)
                if self.scripted is None:
                    (run.path / run_folder.SCRIPT).unlink(missing_ok=True)
            if self.scripted is not None:
                self.scripted.load_state_dict(weights, strict=False)  # it also lists the lattice
                content = torchscript.to_bytes(self.scripted, run.fingerprint)
                files.write_bytes(run.path / run_folder.SCRIPT, content)
            run.describe()

        self.ranks.on_first(write)
        return run

    def restore(self) -> None:
        """Go on from the run's checkpoint."""
        path = self.run.path / run_folder.CHECKPOINT
        state = files.read_tensors(path, run_folder.FORMAT)
        with files.reading(path):
            fresh = self.standing
            self.standing = Standing(**state["standing"])
            if self.run.recipe.by_epoch and self.standing.judged_on != fresh.judged_on:
                # Losses on other strings cannot be compared, so the best ones are found anew.
                self.standing.best_loss = fresh.best_loss
                self.standing.stale = fresh.stale
            self.standing.judged_on = fresh.judged_on
            self.learner.load_state_dict(state["learner"])
            for of_rank in state["ranks"][self.ranks.rank :][
                :1
            ]:  # a new rank keeps its fresh chains
                for feed, saved in zip(self.feeds, of_rank["feeds"], strict=True):
                    feed.load_state_dict(saved)
                restore(_dropout_generator(self.ranks.device), of_rank["random"])
        self.resumed = math.isfinite(self.standing.best_loss[0])


def _dropout_generator(device: torch.device) -> torch.Generator:
    if device.type != "cuda":
        return torch.default_generator
    return torch.cuda.default_generators[device.index]
