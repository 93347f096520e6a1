"""From a record to its result."""

from collections.abc import Collection

from ..analysis import alerts
from ..analysis.alerts import Alert
from ..analysis.bins import linear_error
from ..analysis.monitor import finite
from ..analysis.observables import analyse, scalar_formulas
from ..analysis.value import Estimate
from ..lattices.exact import Exact, exact_values
from ..lattices.lattice import Lattice
from ..lattices.problem import Problem
from .record import Record
from .report import Result


def exact_for(problem: Problem, wanted: Collection[str]) -> Exact:
    return exact_values(
        problem.lattice, problem.beta, "correlation" in wanted or "structure_factor" in wanted
    )


def make_result(
    lattice: Lattice, record: Record, wanted: Collection[str], with_exact: bool
) -> Result:
    problem = Problem(lattice, record.beta)
    exact = exact_for(problem, wanted) if with_exact else None
    found = analyse(problem, wanted, record.bins, exact)
    warnings = alerts.from_bins(record.bins, lattice.frustrated)
    for seen in record.diagnostics:
        warnings += alerts.from_diagnostics(seen, found.scalars["sign"].error)
    if record.interrupted:
        warnings.append(
            Alert(
                "interrupted",
                "The run was stopped early. These are its results so far; go on with --resume.",
            )
        )
    once = list({alert.code: alert for alert in reversed(warnings)}.values())[::-1]
    gains = _net_gains(lattice, record, found.scalars)
    return Result(record, found.scalars, found.correlation, found.structure_factor, once, gains)


def _net_gains(
    lattice: Lattice, record: Record, found: dict[str, Estimate]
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
                scalar_formulas(lattice, record.beta)[name], centre, bins.count, bins.sums["plain"]
            )
            gains[name] = finite(
                float(plain / error) ** 2 * seconds["sampling"] / sum(seconds.values())
            )
    return gains
