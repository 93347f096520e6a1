"""The results of an estimate, as tables."""

import math
from collections.abc import Sequence

from ..analysis.reach import effective_samples
from ..analysis.value import Estimate, with_error
from ..errors import counted
from ..magnets.lattice import Lattice
from ..magnets.observables import MOLAR_TWINS, UNIT_NAMES
from ..magnets.problem import Problem
from .report import Result

MOST_LISTED = 24  # rows of correlations or of S(q). The files have them all
OF_SIGN = ("sign", "order_sign")


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]


def _titled(name: str, lattice: Lattice) -> str:
    return f"{name} [{UNIT_NAMES[name]}]" if lattice.laboratory and name in UNIT_NAMES else name


def _left_out(count: int) -> list[str]:
    return [f"  ... and {counted(count, 'more row')} in --json and --csv"] if count else []


def _lanczos(results: Sequence[Result]) -> list[str]:
    records = {x.sites: x.record for x in results if x.record.own.get("vectors")}
    return [
        f"  Lanczos on {sites} sites: {x.own['vectors']} vectors, up to "
        f"{max(seen['steps'] for seen in x.diagnostics)} steps, {x.seconds['sampling']:.1f} s"
        for sites, x in records.items()
    ]


def _cell(value: Estimate) -> str:
    """Write a value. It needs no bracket for an error that it does not have."""
    if value.mean is not None and value.total_error == 0:
        return f"{value.mean:z.8g}"
    return with_error(value.mean, value.error) if value.size_error == 0 else str(value)


def curve_lines(lattice: Lattice, results: Sequence[Result], most: int, verbose: bool) -> list[str]:
    """Give each temperature and field a line. With a unit, molar values replace their twins."""
    hidden = (*OF_SIGN, *(MOLAR_TWINS if lattice.laboratory else ()))
    names = [name for name in results[0].observables if name not in hidden]
    axes = 2 if any(x.field for x in results) else 1
    head = ["T [K]", "B [T]"] if lattice.laboratory else ["T", "field"]
    rows = [[*head[:axes], "method", "sites", *(_titled(x, lattice) for x in names)]]
    shown = results[:: math.ceil(len(results) / most)]
    for x in shown:
        where = [f"{1 / x.beta:.5g}", f"{x.field:.5g}"][:axes]
        rows.append([*where, x.method, str(x.sites or "-"), *(_cell(x[name]) for name in names)])
    lines = aligned(rows) + _left_out(len(results) - len(shown))
    if any(x[name].size_error for x in shown for name in names):
        lines.append(
            "  Each value has its (error) and its [size error], in units of its last digit."
        )
    return lines + _lanczos(results) if verbose else lines


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _row(name: str, value: Estimate) -> list[str]:
    gain = value.variance_reduction
    deviation = value.deviation
    check = "-" if value.exact is None else f"{value.exact:z.8g}"
    if value.series is not None:
        check = with_error(value.series, value.series_error)
        if value.mean is not None:
            both = math.hypot(value.error or 0, value.series_error or 0)
            deviation = (value.mean - value.series) / both
    return [
        name,
        with_error(value.raw_mean, value.raw_error),
        _cell(value),
        check,
        "-" if gain is None else _rounded(gain),
        "-" if deviation is None else f"{deviation:+.1f}",
    ]


def _pair_rows(lattice: Lattice, result: Result) -> list[list[str]]:
    """Return the nearest correlations, and S(q) at momenta that span the zone and hold its peak."""
    labels = lattice.labels or range(lattice.sites)
    rows = []
    for value in result.correlation[:MOST_LISTED]:
        part = "S" + (value.component or "")[:1]
        rows.append(_row(".".join(f"{part}_{labels[k]}" for k in value.sites or ()), value))
    factors = result.structure_factor
    peak = max(range(len(factors)), key=lambda k: factors[k].mean or -math.inf, default=0)
    stride = max(math.ceil(len(factors) / MOST_LISTED), 1)
    unit = " r.l.u." if lattice.geometry and lattice.geometry.reciprocal_units else ""
    for number in range(peak % stride, len(factors), stride):
        value = factors[number]
        q = ", ".join(f"{k:.3f}" for k in value.q or ())
        mark = ", the peak" if number == peak and value.mean is not None else ""
        rows.append(_row(f"S{value.component or ''}({q}){unit}{mark}", value))
    return rows


def _table(lattice: Lattice, result: Result, scalars: Sequence[str]) -> list[str]:
    """Return the table of some `scalars` and of all pairs, without any column that is empty."""
    check = "series" if any(x.series for x in result.observables.values()) else "exact"
    is_improved = result.has_samples and result.estimator != "plain"
    head = ["observable", "raw", "improved" if is_improved else "value", check, "gain", "sigma"]
    pairs = _pair_rows(lattice, result)
    rows = [*(_row(_titled(name, lattice), result[name]) for name in scalars), *pairs]
    kept = [k for k in range(len(head)) if k == 2 or any(row[k] != "-" for row in rows)]
    if not is_improved:
        kept = [k for k in kept if head[k] not in ("raw", "gain")]
    if result.method == "exact":
        kept = kept[:2]
    hidden = len(result.correlation) + len(result.structure_factor) - len(pairs)
    return aligned([[row[k] for k in kept] for row in (head, *rows)]) + _left_out(hidden)


def _title(lattice: Lattice, result: Result) -> str:
    problem = Problem(lattice, result.beta, result.field)
    return str(problem) if lattice.laboratory else f"{problem} (T {1 / result.beta:.4g})"


def pair_lines(lattice: Lattice, result: Result) -> list[str]:
    return [f"{_title(lattice, result)}:", *_table(lattice, result, ())]


def _diagnostics(result: Result) -> list[str]:
    record = result.record
    seen = record.diagnostics[0] if record.diagnostics else {}
    lines = _lanczos([result])
    if result.has_samples:
        spent = "the loop walks" if result.estimator == "loopwise" else "the network"
        seconds = record.seconds
        lines.append(
            f"  {seconds['sampling']:.1f} s of sampling, and {seconds['model']:.1f} s for {spent}"
        )
    if "chains" in seen:
        accepted = ", ".join(f"{name} {x:.0%}" for name, x in seen.get("acceptance", {}).items())
        how = f"accepted: {accepted}" if accepted else f"{seen['sampler']} sampler"
        lines.append(f"  {seen['chains']} chains, {seen['warm_up']} warm-up sweeps; {how}")
    if rates := seen.get("exchange_rates"):
        lines.append(
            f"  parallel tempering with {len(rates) + 1} temperatures: exchange rates from "
            f"{min(rates):.0%} to {max(rates):.0%}"
        )
    if "tau" in seen:
        times = ", ".join(f"{name} {time:.2f}" for name, time in seen["tau"].items() if time)
        lines.append(f"  autocorrelation time in samples: {times}")
    if "tilt" in seen and not record.parts:
        tail = "-" if seen["weight_tail"] is None else f"{seen['weight_tail']:.2f}"
        tilt = ",".join(f"{x:g}" for x in (*seen["tilt"], *seen.get("triangle_tilt", ())))
        lines.append(
            f"  tilt {tilt.removesuffix(',1,1')}, cell {seen['cell']:g}, "
            f"effort {seen['effort']:g}; "
            f"{effective_samples(record.bins):.0f} effective samples, Pareto k {tail}"
        )
    if paper := [
        f"{_rounded(x.paper_gain)} for {k}" for k, x in result.observables.items() if x.paper_gain
    ]:
        lines.append(f"  the gain as the paper defines it: {' and '.join(paper)}")
    return lines


def _net_gains(result: Result, names: Sequence[str]) -> list[str]:
    lines = []
    for name in names:
        if (gain := result.net_gain.get(name)) is not None:
            payback = result.payback_seconds(name)
            verdict = "the model does not pay here"
            if payback is not None:
                verdict = f"training pays off after {_rounded(payback)} s"
            lines.append(
                f"  net gain of the {name} over no model, at equal time: "
                f"{_rounded(gain)} ({verdict})"
            )
    return lines


def result_lines(lattice: Lattice, result: Result, verbose: bool) -> list[str]:
    how = counted(result.samples, "sample")
    names = list(result.observables)
    if not result.has_samples:
        how = f"--method {result.method} on {counted(result.sites or 0, 'site')}"
        names = [x for x in names if x not in OF_SIGN]
    elif not verbose:
        names = [x for x in names if x != "order_sign"]
    lines = [f"{_title(lattice, result)}: {how}", *_table(lattice, result, names)]
    if not verbose:
        return lines + _net_gains(result, ["energy"])
    return lines + _diagnostics(result) + _net_gains(result, list(result.net_gain))
