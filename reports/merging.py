"""Pooling the results of separate commands, as from a job array."""

from .. import limits
from ..errors import SettingError
from .evaluation import make_result
from .record import join_records
from .report import Report, Result


def merge_reports(reports: list[tuple[str, Report]]) -> Report:
    """Pool the bins of reports, given by the names of their files, beta by beta."""
    first_name, first = reports[0]
    by_beta: dict[float, list[Result]] = {}
    owner: dict[tuple[float, str], str] = {}
    for name, report in reports:
        if not report.lattice.same_model(first.lattice):
            raise SettingError(
                f"{name} is of {report.lattice.name}, whose bonds differ from those of "
                f"{first.lattice.name} in {first_name}. Merge the results of one lattice."
            )
        for result in report.results:
            by_beta.setdefault(result.beta, []).append(result)
            for stream in result.record.streams:
                if other := owner.get((result.beta, stream)):
                    raise SettingError(
                        f"{other} and {name} hold the same stream of samples ({stream}) at beta "
                        f"{result.beta:g}, which would count twice. Give each job its own --seed."
                    )
                owner[result.beta, stream] = name
    merged = []
    for beta, results in sorted(by_beta.items()):
        if len({tuple(result.wanted) for result in results}) > 1:
            raise SettingError(
                f"The results at beta {beta:g} hold different observables. "
                "Merge those with the same --observables."
            )
        record = join_records([result.record for result in results])
        with_exact = (
            first.lattice.sites <= limits.EXACT_SITES and results[0]["sign"].exact is not None
        )
        merged.append(make_result(first.lattice, record, results[0].wanted, with_exact))
    models = {report.model for _, report in reports}
    return Report(first.lattice, models.pop() if len(models) == 1 else "mixed", None, merged)
