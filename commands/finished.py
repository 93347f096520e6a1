"""Whether --pick-up finds its estimate finished."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from ..errors import StorageError
from ..methods.checkpoint import changes
from ..methods.context import Task
from ..reports.report import Report
from ..reports.result_file import load_report
from .flags import dashed
from .settings.estimate import MeasureSettings

log = logging.getLogger("ncv_torch")
LIMITS = ("samples", "minutes", "target_error")


def limits_of(settings: MeasureSettings) -> dict[str, float]:
    return {name: getattr(settings, name) for name in LIMITS if getattr(settings, name)}


def finished(settings: MeasureSettings, task: Task, asked: Report) -> Report | None:
    """Return the stored result of the estimate that is `asked`, if there is a whole one."""
    path = Path(settings.json or "")
    if not path.is_file() or (stored := load_report(path)).interrupted:
        return None
    if stored.request:
        changed = changes(stored.request, asked.request)
    else:
        changed = _changes_from_an_older_file(settings, task, stored, asked)
    if settings.seed not in (None, stored.seed):
        changed.append("--seed")
    sampled = [x.samples for x in stored.results if x.has_samples and not stored.bulk]
    if not settings.target_error and min(sampled, default=math.inf) < (settings.samples or 0):
        changed.append("--samples, of which it has fewer")
    if stored.request and (settings.target_error or math.inf) < stored.budget.get(
        "target_error", 0
    ):
        changed.append("--target-error, which was larger")
    if changed:
        raise StorageError(
            f"{path} holds another estimate. What has changed: {'; '.join(changed)}. Choose "
            "another --json FILE, or leave out --pick-up to replace it."
        )
    log.warning("%s is finished, so nothing is sampled.", path)
    if stored.request and stored.budget != asked.budget:
        before = " ".join(f"{dashed(name)} {x:g}" for name, x in stored.budget.items())
        log.warning("It was made with %s.", before or "the default budget")
    return stored


def _changes_from_an_older_file(
    settings: MeasureSettings, task: Task, stored: Report, asked: Report
) -> list[str]:
    """Compare what a result file up to format 5 shows of its request."""

    def points(report: Report) -> Sequence[object]:
        return [(x.curve.held, x.curve.x, x.curve.y) for x in report.comparisons]

    if settings.refine or stored.refinement:
        return ["unknown, since an older release kept no record of a refinement's flags"]
    nodes = {(x.beta, x.field) for x in stored.results}
    same = {
        "the magnet": stored.lattice.same_model(task.lattice) and stored.bulk == asked.bulk,
        "g or the units of the magnet": stored.lattice.laboratory == task.lattice.laboratory,
        "the measured curves": points(stored) == points(asked),
        "the temperatures or the fields": task.until_lost or nodes == set(task.nodes),
        "--method": all(settings.method_name in (x.method, "auto") for x in stored.results),
        "the observables": all(set(task.wanted) <= set(x.wanted) for x in stored.results),
    }
    return [name for name, is_same in same.items() if not is_same]
