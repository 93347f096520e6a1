"""From a record to its result."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ..analysis import alerts
from ..analysis.alerts import Alert
from ..analysis.formulas import scalar_formulas
from ..analysis.jackknife import linear_error
from ..analysis.monitor import finite
from ..analysis.observables import analyse
from ..analysis.reach import out_of_reach
from ..analysis.value import Estimate
from ..lattices.exact import Exact, exact_values
from ..lattices.lattice import Lattice
from ..lattices.problem import Problem
from .record import Record
from .report import Result


def exact_for(problem: Problem, wanted: Collection[str]) -> Exact:
    pairs = "correlation" in wanted or "structure_factor" in wanted
    return exact_values(problem.lattice, problem.beta, pairs, problem.field)


def make_results(
    lattice: Lattice, records: Sequence[Record], wanted: Sequence[Collection[str]], with_exact: bool
) -> list[Result]:
    """A result for each record, with its `wanted` observables. Hotter ones inform its advice."""
    results: dict[int, Result] = {}
    for index, record in sorted(enumerate(records), key=lambda item: item[1].beta):
        hotter = [
            (x.beta, sign.mean)
            for x in results.values()
            if x.field == record.field and (sign := x["sign"]).mean and x["energy"].mean is not None
        ]
        problem = Problem(lattice, record.beta, record.field)
        exact = exact_for(problem, wanted[index]) if with_exact else None
        results[index] = _result(problem, record, wanted[index], exact, hotter)
    return [results[index] for index in range(len(records))]


def _result(
    problem: Problem,
    record: Record,
    wanted: Collection[str],
    exact: Exact | None,
    hotter: list[tuple[float, float]],
) -> Result:
    bins = record.bins
    warnings = alerts.from_bins(bins, problem.lattice.frustrated)
    sign_error = analyse(problem, (), bins, None).scalars["sign"].error
    for seen in record.diagnostics:
        warnings += alerts.from_diagnostics(seen, sign_error)
    if any(alert.code in alerts.DROPS_CONTROLS for alert in warnings):
        bins = bins.without_controls()
    found = analyse(problem, wanted, bins, exact)
    if beyond := out_of_reach(problem, bins, record.diagnostics):
        found = found.withheld()
    other = "A smaller beta needs fewer."
    if record.estimator != "loopwise":
        other = "--estimator loopwise needs far fewer, and so does a smaller beta."
    warnings += beyond or alerts.unresolved(bins, hotter, record.beta, other)
    if record.interrupted:
        message = "The run was stopped early. These are its results so far; go on with --resume."
        warnings.append(Alert("interrupted", message))
    once = list({alert.code: alert for alert in reversed(warnings)}.values())[::-1]
    gains = _net_gains(problem, replace(record, bins=bins), found.scalars)
    return Result(record, found.scalars, found.correlation, found.structure_factor, once, gains)


def _net_gains(
    problem: Problem, record: Record, found: dict[str, Estimate]
) -> dict[str, float | None]:
    """Plain sampling would have had the sweep averages of these chains, and no model to pay."""
    bins, seconds = record.bins, record.seconds
    if not seconds["model"] or "plain" not in bins.sums:
        return {}
    centre = bins.sums["improved"][:, :3].sum(0) / bins.count.sum()
    gains: dict[str, float | None] = {}
    for name in ("sign", "energy"):
        gains[name] = None
        if error := found[name].error:
            plain = linear_error(
                scalar_formulas(problem)[name], centre, bins.count, bins.sums["plain"]
            )
            gains[name] = finite(
                float(plain / error) ** 2 * seconds["sampling"] / sum(seconds.values())
            )
    return gains
