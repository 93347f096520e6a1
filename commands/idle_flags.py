"""Notices for flags that have nothing to do in their command.

They are no errors, since a script may pass the same flags to many commands. Each function yields
the names of some settings, with the reason why they are idle here. `say_idle` picks those that the
user gave.
"""

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

from .flags import dashed
from .settings.estimate import MeasureSettings
from .settings.shared import Settings
from .settings.train import ABLATIONS, TrainSettings

if TYPE_CHECKING:
    from ..fitting.plan import Plan
    from ..magnets.lattice import Lattice
    from ..reports.report import Result

log = logging.getLogger("ncv_torch")
Idle = tuple[Collection[str], str]
OF_SAMPLING = ("estimator", "sampler", "chains", "warm_up", "cutoff", "thin", "chains_above")
OF_LONG_RUNS = ("resume", "pick_up", "stopped_status", "checkpoint_minutes", "quiet")
ABLATION_FLAGS = tuple(f"no_{name}" for name in ABLATIONS)


def say_idle(settings: Settings, idle: Iterable[Idle]) -> None:
    """Give one notice for each idle flag that the user gave, with its first reason."""
    left = settings.given()
    for names, reason in idle:
        for name in [x for x in left if x in names]:
            log.warning("%s has no effect: %s.", dashed(name), reason)
            left.remove(name)


def _all_but(settings: Settings, *used: str) -> list[str]:
    return [x.name for x in fields(settings) if x.name not in used]


def idle_in_listing(settings: MeasureSettings) -> Iterator[Idle]:
    yield _all_but(settings, "lattice", "list_bonds"), "--list-bonds only lists the CIF's bonds"


def idle_in_merging(settings: MeasureSettings) -> Iterator[Idle]:
    used = ("merge", "json", "csv", "plot", "quiet", "verbose")
    yield _all_but(settings, *used), "--merge only pools stored results"


def idle_in_sampling() -> Iterator[Idle]:
    yield OF_LONG_RUNS, "sample keeps no checkpoint and shows no progress"
    yield ["direction"], "the strings in no field do not depend on it"


def idle_in_training(settings: TrainSettings, has_parent: bool) -> Iterator[Idle]:
    """List the flags that a training ignores.

    `has_parent` says whether --init shaped the network.
    """
    yield ["direction"], "the strings in no field do not depend on it"
    of_shape = {"look_ahead", *ABLATION_FLAGS} - {"no_augmentation", "no_variance_loss"}
    if has_parent:
        yield of_shape, "the network keeps the shape that it has in --init"
    if settings.resume:
        of_recipe = ("init", "chains", "window", "batch", "learning_rate", "train_samples")
        yield [*of_recipe, *of_shape, *ABLATION_FLAGS], "--resume goes on as the run began"


def idle_before_estimate(
    settings: MeasureSettings, lattice: "Lattice", has_nodes: bool, in_shell: bool
) -> Iterator[Idle]:
    """Yield what the flags and the magnet show, before any work is done."""
    if not has_nodes:
        yield ["observables", "field", "direction", "method"], "--levels has no temperature"
    if not lattice.anisotropy:
        yield ["direction"], "this magnet is isotropic"
    if not settings.target_error:
        yield ["target"], "there is no --target-error, so it only adds an observable"
    if not settings.json:
        yield ["checkpoint_minutes"], "only --json FILE keeps a checkpoint"
    if settings.data:
        of_chains = ["thin", "checkpoint_minutes", "processes"]
        yield of_chains, "--data takes the samples that its files hold"
    if settings.is_bulk or settings.refine or settings.method == "exact":
        yield ["no_exact"], "this command makes no check by diagonalization"
    if not in_shell:
        yield ["stopped_status"], "Python has no exit status"
    if settings.method in ("exact", "series") and not settings.refine:
        yield ["seed"], f"--method {settings.method} draws no random numbers"
    if settings.method == "exact" and not (settings.refine or settings.is_bulk):
        yield ["minutes"], "a diagonalization cannot be cut short"


def idle_in_fit(settings: MeasureSettings, plan: "Plan") -> Iterator[Idle]:
    quantities = {x.quantity for x in plan.curves}
    if all(x.direction is not None for x in plan.curves):
        yield ["direction"], "the experiment file gives each curve its own"
    if "g" in plan.options.known and not (plan.sample.fits_g or "g" in plan.parameters.names):
        log.warning("--known g has no effect: g is held, or no curve depends on it.")
    if "C" not in quantities:
        yield ["phonons"], "no curve is of C"
    if quantities == {"C"} and not plan.options.heat_constant:
        yield ["background"], "C has no constant unless it is fitted, and no curve is of chi or M"
    if plan.parameters.in_g.any():
        yield ["fix_g"], "--refine names an entry of g"
    is_named = "g" in plan.parameters.names
    if "g" in settings.many("refine") and not (is_named or plan.sample.fits_g):
        log.warning("--refine g has no effect: g is held, or no curve depends on it.")


def idle_after_estimate(results: "Sequence[Result]") -> Iterator[Idle]:
    """Yield the options of the methods that turned out not to be needed."""
    used = {name for x in results for name in x.sources}
    samples = bool(used & {"qmc", "continuation"})
    if not samples:
        of_estimators = ("tilt", "cell", "effort", "rotations", "window", "fit")
        yield [*OF_SAMPLING, *of_estimators, "samples"], "no Monte Carlo was used"
    if "lanczos" not in used:
        yield ["vectors", "lanczos_steps"], "Lanczos was not used"
    if "mps" not in used:
        yield ["bond_dimension"], "the matrix product state was not used"
    if "series" not in used:
        yield ["order"], "the series was not used"
    if used <= {"exact", "series"}:
        yield ["target_error", "processes"], "the result was computed in one step"
    sampled = [x for x in results if x.has_samples]
    if not sampled or len(sampled) < len(results):
        return
    estimators = {x.estimator for x in sampled}
    if "loopwise" not in estimators:
        yield ["tilt", "cell", "effort"], "the loop-wise estimator was not used"
    if "model" not in estimators:
        yield ["rotations", "window", "fit"], "the network was not used"
    if {seen.get("sampler") for x in sampled for seen in x.record.diagnostics} == {"loop"}:
        yield ["cutoff"], "the loop sampler has no slots"
