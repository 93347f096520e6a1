"""From the flags of an estimate to its report."""

import logging
import math
import sys
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ..analysis.comparison import Comparison, comparisons, fit_curves, surfaces_for
from ..analysis.regression import Terms
from ..analysis.surface import grid_for
from ..errors import LimitError, SettingError, StorageError
from ..estimators.columns import Columns
from ..estimators.interface import Options
from ..estimators.registry import ESTIMATORS
from ..lattices.exact import solvable
from ..lattices.problem import Problem
from ..measuring.budget import DEFAULT_SAMPLES, Budget
from ..measuring.chain_job import ChainPlan
from ..measuring.checkpoint import Checkpoint, checkpoint_path, processes_of
from ..measuring.scan import Scan
from ..models import catalog
from ..reports.evaluation import exact_for, make_results
from ..reports.merging import merge_reports
from ..reports.report import Report
from ..reports.result_file import load_report
from ..runtime.interruption import Interruption
from ..runtime.precision import full_precision
from ..runtime.ranks import Ranks
from ..runtime.workers import cores
from ..samplers.sizes import check_size, slots_of, sweep_seconds
from ..samplers.streams import new_seed
from ..samplers.tempering import ladder_for
from ..samplers.tilt import Tilt
from ..storage.exports import open_model
from ..storage.locks import locked
from ..storage.run_folder import Run
from . import outputs
from .flags import check_choice
from .measured import read_curves, terms_of
from .settings import MeasureSettings
from .subject import Subject, state_lattice, state_subject

log = logging.getLogger("ncv_torch")


def measure(
    settings: MeasureSettings,
    started: float,
    stop: Interruption,
    all_cores: bool = False,
    announce: Callable[[Report], None] = lambda _: None,
) -> Report:
    """Estimate or merge, and write the files asked for. `started` is when --minutes began."""
    with Ranks(settings.device) as ranks, full_precision(ranks.device), ExitStack() as stack:
        if settings.merge:
            reports = [(str(path), load_report(path)) for path in settings.many("merge")]
            ranks.on_first(lambda: outputs.check(settings))
            report = merge_reports(reports)
            ranks.on_first(lambda: outputs.write(report, settings))
            return report
        run = open_model(settings.run) if settings.run else None
        settings, subject = _stated(settings, run)
        processes = _processes(settings, subject, ranks, all_cores)
        scan = _scan(settings, subject, run, started, ranks, stop, processes)
        path = scan.checkpoint.path

        def claim() -> bool:
            outputs.check(settings)
            if path is not None:
                stack.enter_context(locked(path.with_suffix(".lock"), Path(settings.json or "")))
            return path is not None and path.exists()

        if ranks.on_first(claim):
            if not (settings.resume or settings.pick_up):
                raise StorageError(
                    f"{path} holds an unfinished estimate. Add --resume, or delete it."
                )
            scan.checkpoint.restore(same_seed=settings.seed is not None)
        elif settings.resume:
            raise StorageError(
                f"There is no checkpoint {path} to resume: the estimate finished, or never began. "
                "Leave out --resume."
            )
        elif settings.pick_up and (finished := _finished(settings, subject)):
            return finished
        announce(_head(scan, subject))
        stack.enter_context(stop)
        report = _report(scan, subject, settings.wanted, not settings.no_exact, terms_of(settings))
        if report.results:
            ranks.on_first(lambda: outputs.write(report, settings))
        if ranks.first and path is not None and not report.interrupted:
            path.unlink(missing_ok=True)
        return report


def _stated(settings: MeasureSettings, run: Run | None) -> tuple[MeasureSettings, Subject]:
    """Measured curves set the problems, add their observables, and make `auto` the default."""
    if not settings.measured:
        return settings, state_subject(settings, run)
    lattice = state_lattice(settings, run)
    curves = read_curves(settings, lattice)
    grids = [grid_for(x, lattice, False) for x in curves]
    nodes = sorted({node for grid in grids for node in grid.nodes})
    nodes = [x for x in nodes if _in_limits(Problem(lattice, *x))] or nodes[:1]
    betas, fields = (tuple(dict.fromkeys(axis)) for axis in zip(*nodes, strict=True))
    observables = (*settings.many("observables"), *(x.observable for x in grids))
    settings = replace(settings, observables=observables, estimator=settings.estimator or "auto")
    return settings, Subject(lattice, betas, (), fields, tuple(curves), tuple(nodes))


def _in_limits(problem: Problem) -> bool:
    try:
        check_size(problem.lattice, problem.beta)
        return slots_of(problem) > 0
    except LimitError:
        return False


def _processes(settings: MeasureSettings, subject: Subject, ranks: Ranks, all_cores: bool) -> int:
    """One for each core, if each would have a few seconds of work. A resumed run keeps its own."""
    if ranks.size > 1 or ranks.device.type != "cpu" or sys.platform != "linux":
        if (settings.processes or 1) > 1:
            raise SettingError(
                "--processes is for CPUs under Linux, without torchrun. Leave it out."
            )
        return ranks.size
    path = checkpoint_path(settings.json)
    if not settings.processes and (settings.resume or settings.pick_up) and path and path.exists():
        return processes_of(path)
    if settings.processes or not all_cores or settings.chains or subject.files:
        return settings.processes or 1
    if not settings.samples and (settings.minutes or settings.target_error):
        return cores()
    samples, heavy = (
        settings.samples or DEFAULT_SAMPLES,
        settings.run or settings.estimator not in (None, "plain"),
    )
    seconds = samples * max(map(sweep_seconds, subject.problems)) * (5 if heavy else 1)
    return max(1, min(cores(), int(seconds / 2), samples // 2000))


def _scan(
    settings: MeasureSettings,
    subject: Subject,
    run: Run | None,
    started: float,
    ranks: Ranks,
    stop: Interruption,
    processes: int,
) -> Scan:
    lattice = subject.lattice
    for problem in subject.problems:
        check_size(lattice, problem.beta, settings.chains or 1)
        ladder_for(lattice, problem.beta, problem.zeeman)  # which checks its limit
    estimator, tilt = settings.estimator or ("model" if run else "plain"), settings.tilt_values
    check_choice("--estimator", estimator, [*ESTIMATORS, "auto"])
    # A run that is damaged, or cannot serve, is refused before anything is written.
    if run and estimator in ("model", "auto"):
        run.exported(ranks.device, lattice, settings.window)
    if estimator == "model":
        catalog.check_takes(subject.problems)
    Columns(subject.problems[0], settings.wanted, ranks.device)  # which checks its limits
    identity = (
        lattice.bonds, lattice.couplings, subject.betas, run and run.model, processes,
        settings.wanted, settings.fit, settings.rotations, settings.thin, settings.window,
    )  # fmt: skip
    # What the first release lacked joins only when it is used, so that its checkpoints still match.
    later = (
        lattice.spins,
        any(subject.fields) and subject.fields,
        lattice.laboratory,
        tilt,
        settings.cell,
        settings.effort,
        estimator != ("model" if run else "plain") and estimator,
    )
    seed = ranks.on_first(lambda: new_seed() if settings.seed is None else settings.seed)
    path = None if subject.files else checkpoint_path(settings.json)
    deadline = started + 60 * (settings.minutes or math.inf) - (4 if settings.plot else 1.5)
    return Scan(
        estimator,
        Options(
            run,
            settings.window,
            settings.rotations,
            settings.fit,
            settings.thin,
            Tilt(*tilt) if tilt else None,
            settings.cell,
            settings.effort,
        ),
        settings.wanted,
        Budget(settings.samples, deadline, settings.target_error, settings.target),
        ChainPlan(settings.chains, settings.warm_up, settings.cutoff),
        Checkpoint(
            path, identity + later * any(later), seed, ranks, 60 * settings.checkpoint_minutes
        ),
        ranks,
        stop,
        not settings.quiet,
        processes,
        bool(subject.curves),
    )


def _head(scan: Scan, subject: Subject) -> Report:
    """The report before it has results."""
    run = scan.options.run
    model = run.model if run and scan.estimator in ("model", "auto") else None
    listed = [Comparison(x, [], []) for x in subject.curves]
    return Report(subject.lattice, model, scan.checkpoint.seed, [], comparisons=listed)


def _report(
    scan: Scan, subject: Subject, wanted: Collection[str], exact: bool, terms: Terms
) -> Report:
    lattice, problems = subject.lattice, subject.problems
    if exact := exact and solvable(lattice):  # now, so that its time counts toward --minutes
        exact = scan.stop.attempt(lambda: exact_for(problems[0], wanted)) is not None
    records = scan.records(problems, subject.files)
    results = make_results(lattice, records, [wanted] * len(records), exact)
    report = replace(_head(scan, subject), results=results, interrupted=scan.stop.cut_short)
    if not subject.curves:
        return report
    grids = [grid_for(x, lattice, False) for x in subject.curves]
    found = {(x.beta, x.field): x.observables for x in results}
    surfaces = surfaces_for(subject.curves, grids, lattice, found)
    return replace(report, comparisons=comparisons(surfaces, fit_curves(surfaces, lattice, terms)))


def _finished(settings: MeasureSettings, subject: Subject) -> Report | None:
    """The stored result of this very estimate, if it is whole."""
    path = Path(settings.json or "")
    if not path.is_file() or (report := load_report(path)).interrupted:
        return None
    stored, asked = ({(x.beta, x.field) for x in y} for y in (report.results, subject.problems))
    same = (
        report.lattice.same_model(subject.lattice)
        and (stored <= asked if subject.curves else stored == asked)
        and settings.seed in (None, report.seed)
        and all(set(settings.wanted) <= set(x.wanted) for x in report.results)
        and all(
            settings.target_error or x.samples >= (settings.samples or 0) for x in report.results
        )
    )
    if not same:
        raise StorageError(
            f"{path} holds another estimate, or fewer samples. Choose another --json FILE, "
            "or leave out --pick-up to replace it."
        )
    log.warning("%s is finished, so nothing is sampled.", path)
    return report
