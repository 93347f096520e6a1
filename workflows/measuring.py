"""An estimate from settings to a report: the set-up around `Survey`."""

import time
from contextlib import ExitStack
from pathlib import Path

from ncv_torch.samplers.rsse import check_size
from ncv_torch.workflows import outputs, storage
from ncv_torch.workflows.merging import merge_reports
from ncv_torch.workflows.problem import state_problem
from ncv_torch.workflows.ranks import Ranks
from ncv_torch.workflows.result_file import load_report
from ncv_torch.workflows.results import Report
from ncv_torch.workflows.run_folder import load_run
from ncv_torch.workflows.runtime import Interruption
from ncv_torch.workflows.settings import MeasureSettings
from ncv_torch.workflows.survey import Survey


def measure(settings: MeasureSettings, started: float | None = None) -> Report:
    """Estimate or merge, and write the files asked for. `started` is when --minutes began."""
    started = time.monotonic() if started is None else started
    with Ranks(settings.device) as ranks, ExitStack() as stack:
        if settings.merge:
            reports = [(str(path), load_report(path)) for path in settings.many("merge")]
            ranks.on_first(lambda: outputs.check(settings))
            report = merge_reports(reports)
            ranks.on_first(lambda: outputs.write(report, settings))
            return report
        run = load_run(settings.run) if settings.run else None
        problem = state_problem(settings, run)
        for beta in problem.betas:
            check_size(problem.lattice, beta, settings.chains or 1)
        survey = Survey(settings, problem, run, ranks, started)

        def claim() -> None:
            outputs.check(settings)
            if survey.checkpoint is not None:
                lock = survey.checkpoint.with_suffix(".lock")
                stack.enter_context(storage.locked(lock, Path(settings.json or "")))

        ranks.on_first(claim)
        stop = stack.enter_context(Interruption())
        report = survey.take(stop)
        if report.results:
            ranks.on_first(lambda: outputs.write(report, settings))
        if ranks.first and survey.checkpoint is not None and not survey.interrupted:
            survey.checkpoint.unlink(missing_ok=True)
        return report
