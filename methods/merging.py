"""Pooling the results of separate commands, as from a job array."""

from ..errors import SettingError
from ..magnets.problem import Problem
from ..reports.report import Report, Result
from .registry import METHODS


def merge_reports(reports: list[tuple[str, Report]]) -> Report:
    """Pool the bins of reports, given by the names of their files, problem by problem."""
    first_name, first = reports[0]
    lattice = first.lattice
    groups: dict[Problem, list[Result]] = {}
    owner: dict[tuple[Problem, str], str] = {}
    for name, report in reports:
        if report.bulk:
            raise SettingError(
                f"{name} is of --size bulk, whose size errors do not average. Give one run more "
                "--minutes or processes."
            )
        if (units := report.lattice.laboratory) and (units.mean_field or units.weiss):
            raise SettingError(
                f"{name} has a mean_field or a weiss, which its samples do not hold. Give one run "
                "more --minutes or processes."
            )
        if report.lattice.is_powder:
            raise SettingError(
                f"{name} is of a powder, and keeps no samples of its directions. Give one run more "
                "--minutes or processes."
            )
        if (
            not report.lattice.same_model(lattice)
            or report.lattice.laboratory != lattice.laboratory
        ):
            raise SettingError(
                f"{name} is of {report.lattice.name}, whose terms, direction or units differ from "
                f"those of {lattice.name} in {first_name}. Merge the results of one lattice."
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
    by_method: dict[str, list[list[Result]]] = {}
    for problem, results in groups.items():
        if len({tuple(result.wanted) for result in results}) > 1:
            raise SettingError(
                f"The results at {problem} hold different observables. "
                "Merge those with the same --observables."
            )
        if len(methods := sorted({x.method for x in results})) > 1:
            raise SettingError(
                f"The results at {problem} are by {' and '.join(methods)}, which cannot be pooled. "
                "Merge those of one --method."
            )
        by_method.setdefault(methods[0], []).append(results)
    merged = [
        x
        for name, its_records in by_method.items()
        for x in METHODS[name].merge(lattice, its_records)
    ]
    merged.sort(key=lambda x: (x.beta, x.field))
    models = {report.model for _, report in reports}
    model = models.pop() if len(models) == 1 else "mixed"
    return Report(lattice, model, None, merged, any(x.interrupted for _, x in reports))
