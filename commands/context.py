"""What the flags of an estimate say about the way it runs."""

import math
import sys
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

from ..errors import SettingError
from ..estimators.interface import Options
from ..estimators.registry import ESTIMATORS
from ..methods.budget import Budget
from ..methods.bulk.options import BulkOptions
from ..methods.checkpoint import Checkpoint, checkpoint_path
from ..methods.context import ChainPlan, Context, Task
from ..methods.mps.method import MpsOptions
from ..methods.qmc.samplers import SAMPLERS
from ..methods.series.method import SeriesOptions
from ..methods.spectra.lanczos.job import LanczosOptions
from ..runtime.interruption import Interruption
from ..runtime.ranks import Ranks
from ..samplers.streams import new_seed
from ..samplers.tilt import Tilt
from ..storage.run_folder import Run
from .flags import check_choice
from .settings.estimate import MeasureSettings

# A command spends these times outside its method, on one core of a typical CPU.
SECONDS_TO_START = 2.0
SECONDS_TO_END = 1.5
SECONDS_TO_PLOT = 2.5


def budget_of(settings: MeasureSettings, started: float) -> Budget:
    deadline = started + 60 * (settings.minutes or math.inf)
    deadline -= SECONDS_TO_END + SECONDS_TO_PLOT * bool(settings.plot)
    allowed = max(deadline - started - SECONDS_TO_START, 0.0)
    return Budget(settings.samples, deadline, settings.target_error, settings.target, allowed)


def context_of(
    settings: MeasureSettings, run: Run | None, ranks: Ranks, stop: Interruption, cores: int
) -> Context:
    """Build the context of a command. Its checkpoint has yet to learn its `identity`."""
    if ranks.size > 1 or ranks.device.type != "cpu" or sys.platform != "linux":
        if (settings.processes or 1) > 1:
            raise SettingError(
                "--processes is for CPUs under Linux, without torchrun. Leave it out."
            )
        cores = 1
    by_trial = settings.measured or settings.method_name == "auto"
    estimator = settings.estimator or ("auto" if by_trial else "model" if run else "plain")
    check_choice("--estimator", estimator, [*ESTIMATORS, "auto"])
    check_choice("--sampler", settings.sampler or "rsse", list(SAMPLERS))
    seed = ranks.on_first(lambda: new_seed() if settings.seed is None else settings.seed)
    path = None if settings.data else checkpoint_path(settings.json)
    tilt = Tilt(*settings.tilt_values) if settings.tilt_values else None
    return Context(
        ranks,
        stop,
        Checkpoint(path, seed, ranks, 60 * settings.checkpoint_minutes),
        Options(
            run,
            settings.window,
            settings.rotations,
            settings.fit,
            settings.thin,
            tilt,
            settings.cell,
            settings.effort,
            estimator,
        ),
        ChainPlan(settings.chains, settings.warm_up, settings.cutoff, settings.sampler),
        show=not settings.quiet,
        with_exact=not settings.no_exact,
        processes=settings.processes,
        cores=cores,
        method_options=(
            LanczosOptions(settings.vectors, settings.lanczos_steps),
            SeriesOptions(settings.order),
            MpsOptions(settings.bond_dimension),
            BulkOptions(settings.method_name, settings.rounds, settings.chains_above),
        ),
    )


def older_identity(task: Task, method: str, context: Context) -> Callable[[int], tuple[Any, ...]]:
    """Return what the fingerprint of a checkpoint up to format 4 was made of.

    What a release lacked joins only where it is used, so that its checkpoints still match.
    """
    lattice = task.lattice
    options = context.options
    run = context.options.run
    betas, fields = (
        tuple(dict.fromkeys(axis)) for axis in list(zip(*task.nodes, strict=True)) or [(), ()]
    )
    tilt = options.tilt and astuple(options.tilt)
    second = (
        lattice.spins,
        any(fields) and fields,
        lattice.laboratory,
        tilt and (tilt[:2] if tilt[2:] == (1, 1) else tilt),
        options.cell,
        options.effort,
        options.estimator != ("model" if run else "plain") and options.estimator,
    )
    third = (method != "qmc" and method, context.plan.sampler not in (None, "rsse"))
    return lambda processes: (
        lattice.bonds, lattice.couplings, betas, run and run.model, processes,
        task.wanted, options.fit, options.rotations, options.thin, options.window,
        *second * any(second), *third * any(third),
        *[astuple(x)[:6] for x in [lattice.anisotropy] if x],
    )  # fmt: skip
