"""From the record of chains to its result."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ...analysis import alerts
from ...analysis.alerts import INTERRUPTED, Alert
from ...analysis.bins import Bins
from ...analysis.formulas import Formulas
from ...analysis.jackknife import linear_error
from ...analysis.monitor import finite
from ...analysis.observables import Truth, analyse
from ...analysis.reach import COLDER, COLDER_PAIRS, out_of_reach
from ...analysis.value import Estimate
from ...analysis.weighing import weighed
from ...magnets.lattice import Lattice
from ...magnets.observables import OF_PAIRS
from ...magnets.problem import Problem
from ...reports.record import Record, join_records
from ...reports.report import Result
from ..spectra.exact import exact_for

OF_FEW_SAMPLES = ("too_few_bins", "rare_sign")  # which a merge judges on the whole


def make_results(
    lattice: Lattice, records: Sequence[Record], wanted: Sequence[Collection[str]], with_exact: bool
) -> list[Result]:
    """Return a result for each record, with its `wanted` observables.

    Hotter ones inform its advice.
    """
    results: dict[int, Result] = {}
    for index, record in sorted(enumerate(records), key=lambda item: item[1].beta):
        hotter = [
            (x.beta, sign.mean)
            for x in results.values()
            if x.field == record.field and (sign := x["sign"]).mean and x["energy"].mean is not None
        ]
        problem = Problem(lattice, record.beta, record.field)
        exact = exact_for(problem, wanted[index]) if with_exact else None
        record = replace(record, sites=lattice.sites)
        results[index] = _result(problem, record, wanted[index], exact, hotter)
    return [results[index] for index in range(len(records))]


def own_warnings(problem: Problem, record: Record) -> list[Alert]:
    """Return what its bins and its monitors show."""
    warnings = alerts.from_bins(record.bins, problem.lattice.frustrated)
    sign_error = analyse(problem, (), record.bins, None).scalars["sign"].error
    return warnings + [
        x for y in record.diagnostics for x in alerts.from_diagnostics(y, sign_error)
    ]


def _sound_parts(problem: Problem, record: Record) -> tuple[list[Record], list[Alert]]:
    """Return the parts that can be trusted, without any controls that failed, and all warnings."""
    parts = []
    warnings = []
    for part in record.parts or [record]:
        found = own_warnings(problem, part)
        codes = {x.code for x in found}
        warnings += [x for x in found if not (record.parts and x.code in OF_FEW_SAMPLES)]
        if codes & set(alerts.DROPS_CONTROLS):
            part = replace(part, bins=part.bins.without_controls())
        if not codes & set(alerts.WITHHOLDS_ALL):
            parts.append(part)
    if record.parts:
        warnings += alerts.from_bins(record.bins.without_controls(), problem.lattice.frustrated)
    weighted = [x for x in parts if "squares" in x.bins.sums]
    if weighted and (beyond := _beyond_reach(problem, join_records(weighted))):
        parts = [x for x in parts if not _beyond_reach(problem, x)]
        if not parts:
            warnings += beyond
    return parts, warnings


def _beyond_reach(problem: Problem, record: Record) -> list[Alert]:
    return out_of_reach(problem, record.bins, record.diagnostics)


def _result(
    problem: Problem,
    record: Record,
    wanted: Collection[str],
    exact: Truth | None,
    hotter: list[tuple[float, float]],
) -> Result:
    parts, warnings = _sound_parts(problem, record)
    bins: list[Bins] = [x.bins for x in parts] or [record.bins]
    found = analyse(problem, wanted, bins, exact)
    if parts:
        other = "A smaller beta needs fewer."
        if record.estimator != "loopwise":
            other = "--estimator loopwise needs far fewer, and so does a smaller beta."
        sign = Formulas(problem).quantity("sign")
        assert sign is not None
        warnings += alerts.unresolved(weighed(bins, sign), hotter, record.beta, f"{other} {COLDER}")
    else:
        found = found.withheld()
    if "entropy" in wanted:
        note = "Chains give no entropy. --method auto does."
        record = replace(record, notes=list(dict.fromkeys([*record.notes, note])))
    if "paper" in record.bins.sums:
        for name, gain in zip(("sign", "order_sign"), record.bins.paper_gains(), strict=True):
            found.scalars[name] = replace(found.scalars[name], paper_gain=finite(gain))
    if record.interrupted:
        warnings.append(INTERRUPTED)
    if any(name in wanted for name in OF_PAIRS):  # The infinite crystal would not give those.
        warnings = [Alert(x.code, x.message.replace(COLDER, COLDER_PAIRS)) for x in warnings]
    once = list({alert.code: alert for alert in reversed(warnings)}.values())[::-1]
    gains = (
        {} if record.parts else _net_gains(problem, replace(record, bins=bins[0]), found.scalars)
    )
    return Result(record, found.scalars, found.correlation, found.structure_factor, once, gains)


def _net_gains(
    problem: Problem, record: Record, found: dict[str, Estimate]
) -> dict[str, float | None]:
    """Return the net gains over plain sampling, which has the sweep averages and no
    model to pay for.
    """
    bins = record.bins
    seconds = record.seconds
    if not seconds["model"] or "plain" not in bins.sums:
        return {}
    centre = bins.sums["improved"][:, :3].sum(0) / bins.count.sum()
    gains: dict[str, float | None] = {}
    formulas = Formulas(problem, bins.names)
    for name, formula in (("sign", formulas.column("sign")), ("energy", formulas.energy)):
        gains[name] = None
        if error := found[name].error:
            plain = linear_error(formula, centre, bins.count, bins.sums["plain"])
            gains[name] = finite(
                float(plain / error) ** 2 * seconds["sampling"] / sum(seconds.values())
            )
    return gains
