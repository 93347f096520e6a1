"""From the flags of an estimate to its report."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..errors import SettingError, StorageError
from ..fitting.forward.grids import grid_for, task_on
from ..fitting.runner import Runner
from ..magnets.lattice import Lattice
from ..methods.auto import Auto
from ..methods.budget import Budget
from ..methods.bulk.method import Bulk
from ..methods.bulk.sources import named_sources
from ..methods.context import Context, Task
from ..methods.interface import Method
from ..methods.merging import merge_reports
from ..methods.registry import METHODS
from ..methods.spectra.exact import check_solvable, solvable
from ..methods.spectra.ion_levels import ion_levels
from ..methods.spectra.multiplets import lowest_levels
from ..methods.surroundings import dressed
from ..readers.magnet_file import ALMOST_ZERO
from ..reports.csv_file import save_curves
from ..reports.fit_results import Comparison
from ..reports.report import Report
from ..reports.result_file import load_report
from ..runtime.interruption import Interruption
from ..runtime.memory import memory_errors_explained
from ..runtime.notices import said_once
from ..runtime.precision import full_precision
from ..runtime.ranks import Ranks
from ..runtime.workers import cores
from ..storage import run_folder
from ..storage.exports import open_model
from ..storage.locks import locked
from .context import budget_of, context_of, older_identity
from .finished import finished, limits_of
from .flags import check_choice
from .identity import for_resuming, identity_of
from .idle_flags import (
    idle_after_estimate,
    idle_before_estimate,
    idle_in_fit,
    idle_in_merging,
    say_idle,
)
from .measured import Measured, entries_of, read_curves
from .outputs import Name, Outputs
from .refine import plan_of, refined_lattice, save_magnet, start_of
from .settings.estimate import MeasureSettings
from .subject import state_crystal, state_lattice, state_subject

log = logging.getLogger("ncv_torch")


def measure(
    settings: MeasureSettings,
    started: float,
    stop: Interruption,
    in_shell: bool = False,
    announce: Callable[[Report], None] = lambda _: None,
) -> Report:
    """Estimate or merge, and write the files asked for. `started` is when --minutes began."""
    if settings.list_bonds:
        raise SettingError("list_bonds estimates nothing. Call ncv_torch.list_bonds for it.")
    outputs = Outputs(
        settings.json, settings.csv, settings.plot, bool(settings.refine), bool(settings.measured)
    )
    with Ranks(settings.device) as ranks, full_precision(ranks.device), ExitStack() as stack:
        stack.enter_context(said_once())
        stack.enter_context(memory_errors_explained())
        if settings.merge:
            say_idle(settings, idle_in_merging(settings))
            reports = [(str(path), load_report(path)) for path in settings.many("merge")]
            ranks.on_first(lambda: outputs.check(_inputs(settings)))
            report = merge_reports(reports)
            ranks.on_first(lambda: outputs.write(report))
            return report

        stray = Path(settings.run or ".")
        if settings.lattice and not stray.exists() and len(stray.parts) == 1:
            raise StorageError(f"{settings.spelt('run')} follows no flag, and does not exist.")
        run = open_model(settings.run) if settings.run else None
        context = context_of(settings, run, ranks, stop, cores() if in_shell else 1)
        checkpoint = context.checkpoint
        name = settings.method_name
        method = _method(settings, context)
        task, measured = _task(settings, method)
        curves = measured.curves if measured else []
        if task.nodes:  # A fit by the series leaves out the points at which a field matters.
            is_hot_fit = settings.refine and name == "series"
            method.check(replace(task, nodes=((1.0, 0.0),)) if is_hot_fit else task)
        if settings.levels:
            _check_levels(settings, task.lattice)
        plan = None
        if measured:
            plan = plan_of(settings, task.lattice, measured, partial(_method, settings))
        runner = Runner(plan, context) if plan else None
        say_idle(settings, idle_before_estimate(settings, task.lattice, bool(task.nodes), in_shell))
        say_idle(settings, idle_in_fit(settings, plan) if plan else ())
        request = identity_of(settings, task, run, plan)
        checkpoint.request = for_resuming(request)
        words = [name, "bulk"] if settings.is_bulk else [name]
        words += settings.many("refine")
        checkpoint.identity = older_identity(task, " ".join(words), context)
        model = run.model if run and context.options.estimator in ("model", "auto") else None
        report = Report(
            task.lattice,
            model,
            checkpoint.seed,
            [],
            comparisons=[Comparison(x, [], []) for x in curves],
            bulk=settings.is_bulk,
            request=request,
            budget=limits_of(settings),
        )
        path = checkpoint.path

        def claim() -> Path | None:
            """Lock the outputs, and return the checkpoint that an earlier command left."""
            outputs.check(_inputs(settings))
            if path is not None:
                stack.enter_context(locked(path.with_suffix(".lock"), Path(settings.json or "")))
            left = (path, checkpoint.failed_path if settings.resume or settings.pick_up else None)
            return next((x for x in left if x and x.exists()), None)

        if earlier := ranks.on_first(claim):
            if not (settings.resume or settings.pick_up):
                raise StorageError(
                    f"{path} holds an unfinished estimate. Add --resume, or delete it."
                )
            try:
                checkpoint.restore(earlier, same_seed=settings.seed is not None)
            except SettingError:
                if earlier == path or settings.resume:  # --pick-up passes over what failed
                    raise
        elif settings.resume:
            raise StorageError(
                f"There is no checkpoint {path} to resume: the estimate finished, or never began. "
                "Leave out --resume."
            )
        elif settings.pick_up and (stored := finished(settings, task, report)):
            return stored

        report = replace(report, seed=checkpoint.seed)
        announce(report)
        budget = budget_of(settings, started)
        if settings.minutes and task.nodes and not (checkpoint.stages or settings.refine):
            _say_if_too_short(method.seconds(task), budget, 60 * settings.minutes)
        stack.enter_context(stop)
        stack.enter_context(checkpoint.in_use())
        if runner:
            outcome = runner.refine(budget) if settings.refine else runner.compare(budget)
            report = replace(report, **outcome._asdict(), comparison=None)
            if outcome.refinement:
                lattice = refined_lattice(settings, outcome.refinement.minima[0].couplings)
                report = replace(report, lattice=lattice)
        elif task.nodes:
            report = replace(report, results=method.run(task, budget))
        report = replace(report, interrupted=stop.cut_short)
        if not (report.interrupted or settings.refine):
            say_idle(settings, idle_after_estimate(report.results))
        if settings.levels and not report.interrupted:
            report = _with_levels(report, settings.levels)
        if report.results or report.levels or report.ions:
            ranks.on_first(lambda: outputs.write(report))
        if report.comparisons and outputs.curves and not report.interrupted:
            ranks.on_first(partial(save_curves, report, outputs.curves))
        if report.refinement and outputs.magnet and not report.interrupted:
            source = Path(str(settings.lattice))
            ranks.on_first(partial(save_magnet, source, settings.couplings, report, outputs.magnet))
            log.warning(
                "The refined magnet is in %s, and its curves in %s.", outputs.magnet, outputs.curves
            )
        if not report.interrupted:
            checkpoint.remove()
        return report


def _method(settings: MeasureSettings, context: Context) -> Method:
    name = settings.method_name
    check_choice("--method", name, list(dict.fromkeys([*METHODS, *named_sources(), Auto.name])))
    if settings.is_bulk:
        return Bulk(context)
    return dressed(Auto if name == Auto.name else METHODS[name], context)


def _check_levels(settings: MeasureSettings, lattice: Lattice) -> None:
    if ion_levels(lattice, 1):
        return
    if settings.is_bulk:
        raise SettingError(
            "--levels is for a molecule, a torus or an ion, and not for --size bulk."
        )
    check_solvable(lattice)


def _with_levels(report: Report, count: int) -> Report:
    has_levels = not report.bulk and solvable(report.lattice)
    levels = lowest_levels(report.lattice, count) if has_levels else []
    return replace(report, levels=levels, ions=ion_levels(report.lattice, count))


def _task(settings: MeasureSettings, method: Method) -> tuple[Task, Measured | None]:
    """Build the task.

    Measured curves set the temperatures and fields, and add their observables.
    """
    run = method.context.options.run
    if settings.measured:
        # A coupling that starts at zero would have no bonds.
        changes = {k: ALMOST_ZERO for k, x in start_of(settings).items() if not x}
        lattice = state_lattice(settings, run, changes)
        measured = read_curves(settings, lattice)
        grids = [grid_for(x, lattice, method.serves_all(lattice)) for x in measured.curves]
        crystal = state_crystal(settings, changes) if settings.is_bulk else None
        return replace(task_on(grids, method, lattice, settings.wanted), crystal=crystal), measured
    if settings.levels and not (settings.betas or run):
        return Task(state_lattice(settings, run), ()), None
    subject = state_subject(settings, run)
    nodes = tuple((x.beta, x.field) for x in subject.problems)
    crystal = state_crystal(settings) if settings.is_bulk else None
    return Task(subject.lattice, nodes, settings.wanted, files=subject.files, crystal=crystal), None


def _inputs(settings: MeasureSettings) -> list[Name]:
    inputs = [x for name in ("data", "merge", "measured") for x in settings.many(name)]
    inputs += [x.path for x in entries_of(settings)]
    if isinstance(settings.lattice, str | Path):
        inputs.append(settings.lattice)
    if settings.run:
        run = Path(settings.run)
        inputs += [run, *((run if run.is_dir() else run.parent) / x for x in run_folder.FILES)]
    return inputs


def _say_if_too_short(least: float, budget: Budget, allowed: float) -> None:
    if least > budget.seconds:
        log.warning(
            "--minutes allows %.0f s, but the shortest sound run takes about %.0f s on a typical "
            "CPU core, and is not cut short. Ask for fewer temperatures or sites to end sooner.",
            allowed,
            least + allowed - budget.seconds,
        )
