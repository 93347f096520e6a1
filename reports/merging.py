"""Pooling the results of separate commands, as from a job array."""

from dataclasses import replace

from ..analysis import alerts
from ..errors import SettingError
from ..lattices.exact import solvable
from ..lattices.problem import Problem
from .evaluation import make_results
from .record import Record, join_records
from .report import Report, Result


def merge_reports(reports: list[tuple[str, Report]]) -> Report:
    """Pool the bins of reports, given by the names of their files, problem by problem."""
    first_name, first = reports[0]
    lattice = first.lattice
    groups: dict[Problem, list[Result]] = {}
    owner: dict[tuple[Problem, str], str] = {}
    for name, report in reports:
        if (
            not report.lattice.same_model(lattice)
            or report.lattice.laboratory != lattice.laboratory
        ):
            raise SettingError(
                f"{name} is of {report.lattice.name}, whose bonds, spins or units differ from "
                "those of "
                f"{lattice.name} in {first_name}. Merge the results of one lattice."
            )
        for result in report.results:
            problem = Problem(lattice, result.beta, result.field)
            groups.setdefault(problem, []).append(result)
            for stream in result.record.streams:
                if other := owner.get((problem, stream)):
                    raise SettingError(
                        f"{other} and {name} hold the same stream of samples ({stream}) at "
                        f"{problem}, which would count twice. Give each job its own --seed."
                    )
                owner[problem, stream] = name
    records, wanted = [], []
    for problem in sorted(groups, key=lambda x: (x.beta, x.field)):
        results = groups[problem]
        if len({tuple(result.wanted) for result in results}) > 1:
            raise SettingError(
                f"The results at {problem} hold different observables. "
                "Merge those with the same --observables."
            )
        records.append(join_records([_sound(result) for result in results]))
        wanted.append(results[0].wanted)
    with_exact = solvable(lattice) and any(x["sign"].exact is not None for x in first.results)
    models = {report.model for _, report in reports}
    merged = make_results(lattice, records, wanted, with_exact)
    model = models.pop() if len(models) == 1 else "mixed"
    return Report(lattice, model, None, merged, any(x.interrupted for _, x in reports))


def _sound(result: Result) -> Record:
    """Its record, less any controls that have failed their test."""
    record = result.record
    if any(alert.code in alerts.DROPS_CONTROLS for alert in result.warnings):
        return replace(record, bins=record.bins.without_controls())
    return record
