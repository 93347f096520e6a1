"""Training from settings to a run folder: the set-up around `Trainer`."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from ncv_torch.errors import SettingError
from ncv_torch.models import catalog
from ncv_torch.samplers.rsse import check_size
from ncv_torch.samplers.streams import Purpose, stream
from ncv_torch.workflows import feed, run_folder, storage
from ncv_torch.workflows.problem import Problem, read_files, state_problem
from ncv_torch.workflows.ranks import Ranks
from ncv_torch.workflows.run_folder import Run, load_run
from ncv_torch.workflows.runtime import Interruption, new_seed
from ncv_torch.workflows.settings import TrainSettings
from ncv_torch.workflows.trainer import Trainer

log = logging.getLogger("ncv_torch")
DEFAULT_MINUTES = 2.0
STEPS_A_MINUTE = 2000  # roughly, to choose a model's size for a budget in steps


def train(settings: TrainSettings, started: float | None = None) -> Run:
    """Train a model, or go on with one. `started` is when the budget began, by `time.monotonic`."""
    started = time.monotonic() if started is None else started
    out = Path(settings.out or "")
    with Ranks(settings.device) as ranks, ExitStack() as stack:
        earlier = load_run(out) if settings.resume else None
        parent = load_run(settings.init) if settings.init and not earlier else None
        problem = (
            _resumed_problem(settings, earlier) if earlier else state_problem(settings, parent)
        )
        wishes = _wishes(settings, earlier or parent)
        if parent:
            catalog.adapt(parent.config, parent.lattice, problem.lattice)
        for beta in problem.betas:
            check_size(problem.lattice, beta, settings.chains or 1)
        weights = parent.weights() if parent else None

        def take_folder() -> int:
            if not earlier:
                run_folder.claim(out, settings.overwrite)
            storage.check_writable(out / run_folder.DESCRIPTION)
            stack.enter_context(storage.locked(out / run_folder.LOCK, out))
            if not earlier:  # again, now that no other process can be at it
                run_folder.claim(out, settings.overwrite)
            storage.remove_partial_files(out)
            return (
                earlier.seed if earlier else new_seed() if settings.seed is None else settings.seed
            )

        seed = ranks.on_first(take_folder)
        stop = stack.enter_context(Interruption())
        stack.enter_context(
            torch.random.fork_rng([ranks.device] if ranks.device.type == "cuda" else [])
        )
        chains = earlier.chains if earlier else settings.chains
        sources = _sources(problem, chains, seed, ranks, stop, wishes)
        pilots = ranks.gather([source.pilot for source in sources])[0]
        if earlier:
            run = _with_budget(earlier, settings)
        else:
            run = _new_run(settings, problem, wishes, pilots, parent, seed)
        torch.manual_seed(stream(seed, Purpose.WEIGHTS))
        model = catalog.build(problem.lattice, run.config)
        catalog.start(model, pilots, weights)
        torch.manual_seed(stream(seed, Purpose.DROPOUT, ranks.rank))
        trainer = Trainer(run, model.to(ranks.device), sources, ranks, started)
        if earlier:
            trainer.restore()
        else:
            ranks.on_first(lambda: run_folder.clear(out))
        if not problem.lattice.frustrated:
            log.warning(
                "%s is not frustrated: its sign is 1, and there is nothing to train.",
                problem.lattice.name,
            )
        return trainer.train(stop, 60 * settings.checkpoint_minutes, not settings.quiet)


def _wishes(settings: TrainSettings, earlier: Run | None) -> catalog.Wishes:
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
        clash += ["--model"] * (kind != earlier.model) + ["--preset"] * (
            paper != earlier.recipe.by_epoch
        )
        if clash:
            raise SettingError(
                f"{clash[0]} differs from the model in {earlier.path}. Leave it out."
            )
    return catalog.Wishes(
        kind,
        paper,
        minutes,
        settings.width,
        settings.layers,
        settings.window,
        settings.look_ahead,
        settings.ablated,
    )


def _resumed_problem(settings: TrainSettings, run: Run) -> Problem:
    problem = (
        state_problem(settings, run) if settings.data or not run.data else read_files(run.data)
    )
    same = {
        "lattice": problem.lattice.same_model(run.lattice),
        "beta": problem.betas == run.betas,
        "seed": settings.seed in (None, run.seed),
        "data": bool(problem.files) == bool(run.data)
        and all(
            run.records_used.get(f.identity, 0) >= feed.training_records(f) for f in problem.files
        ),
    }
    for name, agrees in same.items():
        if not agrees:
            raise SettingError(
                f"--{name} differs from that of the run in {run.path}. Resume it as it began, "
                "or start a new run from its weights with --init."
            )
    return problem


def _with_budget(run: Run, settings: TrainSettings) -> Run:
    if settings.minutes or settings.steps:
        return replace(run, budget_minutes=settings.minutes, budget_steps=settings.steps)
    return run


def _sources(
    problem: Problem,
    chains: int | None,
    seed: int,
    ranks: Ranks,
    stop: Interruption,
    wishes: catalog.Wishes,
) -> list[feed.Source]:
    if problem.files:
        return [feed.from_files(problem.files_at(beta), ranks.device) for beta in problem.betas]
    pilot_samples = (
        50_000 if wishes.bars_short_strings else 0
    )  # n_min is a far quantile of the order
    return [
        feed.from_chains(
            problem.lattice, beta, chains, seed, ranks.rank, ranks.device, stop, pilot_samples
        )
        for beta in problem.betas
    ]


def _new_run(
    settings: TrainSettings,
    problem: Problem,
    wishes: catalog.Wishes,
    pilots: list[catalog.Pilot],
    parent: Run | None,
    seed: int,
) -> Run:
    config, recipe = catalog.plan(
        problem.lattice, wishes, pilots, parent.config if parent else None
    )
    batch = settings.batch or recipe.batch
    recipe = replace(
        recipe,
        batch=batch + batch % 2 * recipe.by_epoch,
        learning_rate=settings.learning_rate or recipe.learning_rate,
        train_samples=settings.train_samples or recipe.train_samples,
        augment=recipe.augment
        or (wishes.kind == "loop" and bool(problem.files or settings.train_samples)),
    )
    used = dict(parent.records_used) if parent else {}
    for file in problem.files:
        used[file.identity] = max(used.get(file.identity, 0), feed.training_records(file))
    unbounded = wishes.paper or settings.steps
    return Run(
        Path(settings.out or ""),
        problem.lattice,
        wishes.kind,
        config,
        recipe,
        problem.betas,
        seed,
        chains=settings.chains,
        data=tuple(str(path) for path in settings.many("data")),
        records_used=used,
        budget_minutes=settings.minutes or (None if unbounded else DEFAULT_MINUTES),
        budget_steps=settings.steps,
        inherited_seconds=parent.inherited_seconds + parent.seconds if parent else 0.0,
    )
