"""From the flags of a training to its run folder."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from ..errors import SettingError
from ..models import catalog
from ..models.wishes import Pilot, Wishes
from ..runtime.device import spare_thread
from ..runtime.interruption import Interruption
from ..runtime.memory import memory_errors_explained
from ..runtime.notices import said_once
from ..runtime.precision import full_precision
from ..runtime.ranks import Ranks
from ..samplers.sizes import check_size
from ..samplers.streams import Purpose, new_seed, stream
from ..storage import files, run_folder
from ..storage.locks import locked
from ..storage.run_folder import Run, load_run
from ..training.sources import SampleSource, from_chains, from_files, training_records
from ..training.trainer import Trainer
from .idle_flags import idle_in_training, say_idle
from .settings.train import TrainSettings
from .subject import Subject, read_files, state_subject

log = logging.getLogger("ncv_torch")
DEFAULT_MINUTES = 2.0
STEPS_A_MINUTE = 2000  # roughly, to choose a model's size for a budget in steps


def train(settings: TrainSettings, started: float, stop: Interruption) -> Run:
    """Train a model, or go on with one. `started` is when the budget began, by `time.monotonic`."""
    out = Path(settings.out or "")
    with Ranks(settings.device) as ranks, ExitStack() as stack:
        stack.enter_context(full_precision(ranks.device))
        stack.enter_context(spare_thread())
        stack.enter_context(memory_errors_explained())
        stack.enter_context(said_once())
        begun = settings.pick_up and ranks.on_first((out / run_folder.DESCRIPTION).exists)
        earlier = load_run(out) if settings.resume or begun else None
        parent = load_run(settings.init) if settings.init and not earlier else None
        subject = (
            _resumed_subject(settings, earlier) if earlier else state_subject(settings, parent)
        )
        wishes = _wishes(settings, earlier or parent)
        catalog.check_takes(subject.problems, wishes.kind)
        say_idle(settings, idle_in_training(settings, bool(parent)))
        if earlier and begun and earlier.finished and (out / run_folder.PROGRAM).exists():
            return earlier
        if parent:
            catalog.adapt(parent.config, parent.lattice, subject.lattice)
        for beta in subject.betas:
            check_size(subject.lattice, beta, settings.chains or 1)
        weights = parent.weights() if parent else None

        def take_folder() -> int:
            if not earlier:
                run_folder.claim(out, settings.overwrite or settings.pick_up)
            files.check_writable(out / run_folder.DESCRIPTION)
            stack.enter_context(locked(out / run_folder.LOCK, out))
            if not earlier:  # again, now that no other process can be at it
                run_folder.claim(out, settings.overwrite or settings.pick_up)
            files.remove_partial_files(out)
            return (
                earlier.seed if earlier else new_seed() if settings.seed is None else settings.seed
            )

        seed = ranks.on_first(take_folder)
        stack.enter_context(stop)
        stack.enter_context(
            torch.random.fork_rng([ranks.device] if ranks.device.type == "cuda" else [])
        )
        chains = earlier.chains if earlier else settings.chains
        sources = _sources(subject, chains, seed, ranks, stop, wishes)
        pilots = ranks.gather([source.pilot for source in sources])[0]
        if earlier:
            run = _with_budget(earlier, settings)
        else:
            run = _new_run(settings, subject, wishes, pilots, parent, seed)
        torch.manual_seed(stream(seed, Purpose.WEIGHTS))
        model = catalog.build(subject.lattice, run.config)
        catalog.start(model, pilots, weights)
        torch.manual_seed(stream(seed, Purpose.DROPOUT, ranks.rank))
        trainer = Trainer(run, model.to(ranks.device), sources, ranks, started, stop)
        if earlier:
            trainer.restore()
        else:
            ranks.on_first(lambda: run_folder.clear(out))
        if not subject.lattice.frustrated:
            log.warning(
                "%s is not frustrated: its sign is 1, and there is nothing to train.",
                subject.lattice.name,
            )
        return trainer.train(60 * settings.checkpoint_minutes, not settings.quiet)


def _wishes(settings: TrainSettings, earlier: Run | None) -> Wishes:
    minutes = (
        settings.steps / STEPS_A_MINUTE if settings.steps else settings.minutes or DEFAULT_MINUTES
    )
    kind = settings.model or (earlier.model if earlier else "transformer")
    paper = settings.preset == "paper" or bool(earlier and earlier.recipe.by_epoch)
    if earlier:
        asked = {name: getattr(settings, name) for name in ("width", "layers")}
        clash = [
            f"--{k}" for k, value in asked.items() if value and value != getattr(earlier.config, k)
        ]
        if kind != earlier.model:
            clash.append("--model")
        if paper != earlier.recipe.by_epoch:
            clash.append("--preset")
        if clash:
            raise SettingError(
                f"{clash[0]} differs from the model in {earlier.path}. Leave it out."
            )
    return Wishes(
        kind,
        paper,
        minutes,
        settings.width,
        settings.layers,
        settings.window,
        settings.look_ahead,
        settings.ablated,
    )


def _resumed_subject(settings: TrainSettings, run: Run) -> Subject:
    subject = (
        state_subject(settings, run) if settings.data or not run.data else read_files(run.data)
    )
    same = {
        "lattice": subject.lattice.same_model(run.lattice),
        "beta": subject.betas == run.betas,
        "seed": settings.seed in (None, run.seed),
        "data": bool(subject.files) == bool(run.data)
        and all(run.records_used.get(f.identity, 0) >= training_records(f) for f in subject.files),
    }
    for name, agrees in same.items():
        if not agrees:
            raise SettingError(
                f"--{name} differs from that of the run in {run.path}. Resume it as it began, "
                "or start a new run from its weights with --init."
            )
    return subject


def _with_budget(run: Run, settings: TrainSettings) -> Run:
    if settings.minutes or settings.steps:
        return replace(run, budget_minutes=settings.minutes, budget_steps=settings.steps)
    return run


def _sources(
    subject: Subject,
    chains: int | None,
    seed: int,
    ranks: Ranks,
    stop: Interruption,
    wishes: Wishes,
) -> list[SampleSource]:
    if subject.files:
        return [from_files(subject.files_at(beta), ranks.device) for beta in subject.betas]
    pilot_samples = (
        50_000 if wishes.bars_short_strings else 0
    )  # n_min is a far quantile of the order
    return [
        from_chains(
            subject.lattice, beta, chains, seed, ranks.rank, ranks.device, stop, pilot_samples
        )
        for beta in subject.betas
    ]


def _new_run(
    settings: TrainSettings,
    subject: Subject,
    wishes: Wishes,
    pilots: list[Pilot],
    parent: Run | None,
    seed: int,
) -> Run:
    config, recipe = catalog.plan(
        subject.lattice, wishes, pilots, parent.config if parent else None
    )
    batch = settings.batch or recipe.batch
    recipe = replace(
        recipe,
        batch=batch + batch % 2 * recipe.by_epoch,
        learning_rate=settings.learning_rate or recipe.learning_rate,
        train_samples=settings.train_samples or recipe.train_samples,
        augment=recipe.augment
        or (wishes.kind == "loop" and bool(subject.files or settings.train_samples)),
    )
    used = dict(parent.records_used) if parent else {}
    for file in subject.files:
        used[file.identity] = max(used.get(file.identity, 0), training_records(file))
    unbounded = wishes.paper or settings.steps
    return Run(
        Path(settings.out or ""),
        subject.lattice,
        wishes.kind,
        config,
        recipe,
        subject.betas,
        seed,
        chains=settings.chains,
        data=tuple(str(path) for path in settings.many("data")),
        records_used=used,
        budget_minutes=settings.minutes or (None if unbounded else DEFAULT_MINUTES),
        budget_steps=settings.steps,
        inherited_seconds=parent.inherited_seconds + parent.seconds if parent else 0.0,
    )
