"""A report as text."""

import math
import textwrap
from collections.abc import Sequence
from fractions import Fraction

from ..analysis.reach import effective_samples
from ..analysis.value import Estimate, with_error
from ..magnets.lattice import Lattice
from ..magnets.observables import MOLAR_TWINS, UNIT_NAMES
from ..magnets.problem import Problem
from ..magnets.summary import summary
from ..magnets.units import kelvin
from .fit_text import curves_read, fit_lines, refinement_lines
from .report import Report, Result

MOST_LISTED = 24  # rows of correlations or of S(q); the files have them all
MOST_IN_FULL = 3  # results. A longer curve has a line for each
MOST_LINES, BESIDE_A_FIT = 80, 12


def format_head(report: Report) -> str:
    """What was read."""
    lattice = report.lattice
    seed = "merged" if report.seed is None else f"seed {report.seed}"
    size = f"{lattice.sites} sites, {len(lattice.bonds)} bonds"
    if report.bulk:
        size = f"the infinite crystal, whose bonds are counted here on {lattice.sites} sites"
    first = f"{lattice.name}: {size}, model {report.model or 'none'}, {seed}"
    curves = curves_read([x.curve for x in report.comparisons])
    return "\n  ".join([first, *summary(lattice), *curves])


def format_report(report: Report) -> str:
    """The table that `ncv-estimate` prints."""
    lines = [format_head(report)]
    if report.refinement:
        lines += ["", *refinement_lines(report.refinement)]
    if report.comparisons:
        lines += ["", *fit_lines(report.comparisons, bool(report.refinement))]
    if report.levels:
        lines += ["", "The lowest levels in no field:", *_levels(report)]
    if report.levels and not report.results:
        return "\n".join(lines)
    if report.refinement:  # whose fitted curves, with g and the backgrounds, are in its files
        return "\n".join([*lines, *_remarks(report.results)])
    is_curve = any(not x.has_samples for x in report.results) and not any(
        x.correlation or x.structure_factor for x in report.results
    )
    if report.results and (report.bulk or (is_curve and len(report.results) > MOST_IN_FULL)):
        return "\n".join(
            [
                *lines,
                "",
                *_curve(
                    report.lattice,
                    report.results,
                    BESIDE_A_FIT if report.comparisons else MOST_LINES,
                ),
            ]
        )
    for result in report.results:
        lines += ["", *_result(report.lattice, result)]
    return "\n".join(lines if report.results else [*lines, "No samples were taken."])


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]


def _levels(report: Report) -> list[str]:
    units = report.lattice.laboratory
    rows = [["level", "energy" + " [K]" * bool(units), "states", "total spin"]]
    for number, level in enumerate(report.levels, 1):
        spin = Fraction(level.spin) if (2 * level.spin).is_integer() else f"{level.spin:.3f}"
        rows.append([str(number), f"{level.energy:.6g}", str(level.degeneracy), str(spin)])
    if units and units.unit != "K":
        others = (f"{x.energy / kelvin(units.unit):.6g}" for x in report.levels)
        for row, cell in zip(rows, [f"[{units.unit}]", *others], strict=True):
            row.insert(2, cell)
    return _aligned(rows)


def _remarks(results: Sequence[Result]) -> list[str]:
    """Each once."""
    remarks = [f"note: {note}" for x in results for note in x.record.notes]
    remarks += [f"WARNING {y.code}: {y.message}" for x in results for y in x.warnings]
    if counts := [x.record.own["directions"] for x in results if "directions" in x.record.own]:
        remarks.append(f"note: The powder average takes up to {max(counts)} distinct direction(s).")
    wrap = textwrap.TextWrapper(100, "  ", "    ", break_on_hyphens=False)
    return [wrap.fill(remark) for remark in dict.fromkeys(remarks)]


def _lanczos(results: Sequence[Result]) -> list[str]:
    records = {x.sites: x.record for x in results if x.record.own.get("vectors")}
    return [
        f"  Lanczos on {sites} sites: {x.own['vectors']} vectors, up to "
        f"{max(seen['steps'] for seen in x.diagnostics)} steps, {x.seconds['sampling']:.1f} s"
        for sites, x in records.items()
    ]


def _curve(lattice: Lattice, results: Sequence[Result], most: int) -> list[str]:
    """A line for each temperature and field. With a unit, molar values replace their twins."""
    units, in_field = UNIT_NAMES if lattice.laboratory else {}, any(x.field for x in results)
    hidden = ("sign", "order_sign", *(MOLAR_TWINS if units else ()))
    names = [name for name in results[0].observables if name not in hidden]
    axes = ["T [K]", "B [T]"] if units else ["T", "field"]
    rows = [[*axes[: 1 + in_field], "method", "sites"]]
    rows[0] += [f"{name} [{units[name]}]" if name in units else name for name in names]
    shown = results[:: -(-len(results) // most)]
    for x in shown:
        where = [f"{1 / x.beta:.5g}", f"{x.field:.5g}"][: 1 + in_field]
        rows.append([*where, x.method, str(x.sites or "-"), *(str(x[name]) for name in names)])
    more = [f"  ... and {len(results) - len(shown)} more rows in --json and --csv"]
    key = ["  Each value has its (error) and its [size error], in units of its last digit."]
    key *= any(x["energy"].size_error is not None for x in results)
    more *= len(shown) < len(results)
    return _aligned(rows) + key + more + _lanczos(results) + _remarks(results)


def _row(name: str, value: Estimate) -> list[str]:
    gain, deviation = value.variance_reduction, value.deviation
    check = "-" if value.exact is None else f"{value.exact:z.8g}"
    if value.series is not None:
        check = with_error(value.series, value.series_error)
        if value.mean is not None:
            deviation = (value.mean - value.series) / math.hypot(
                value.error or 0, value.series_error or 0
            )
    return [
        name,
        with_error(value.raw_mean, value.raw_error),
        str(value),
        check,
        "-" if gain is None else _rounded(gain),
        "-" if deviation is None else f"{deviation:+.1f}",
    ]


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _result(lattice: Lattice, result: Result) -> list[str]:
    record, problem = result.record, Problem(lattice, result.beta, result.field)
    title = str(problem) if lattice.laboratory else f"{problem} (T {1 / result.beta:.4g})"
    spent = "loop walks" if result.estimator == "loopwise" else "model"
    lines = [
        f"{title}: {result.samples} samples, "
        f"{record.seconds['sampling']:.1f} s sampling, {record.seconds['model']:.1f} s {spent}"
    ]
    if not result.has_samples:
        lines = [f"{title}: --method {result.method} on {result.sites} sites"]
    units = UNIT_NAMES if lattice.laboratory else {}
    check = "series" if any(x.series for x in result.observables.values()) else "exact"
    rows = [["observable", "raw", "improved", check, "gain", "sigma"]]
    rows += [
        _row(f"{name} [{units[name]}]" if name in units else name, x)
        for name, x in result.observables.items()
        if result.has_samples or name not in ("sign", "order_sign")
    ]
    names = lattice.labels or range(lattice.sites)
    for value in result.correlation[:MOST_LISTED]:
        part = "S" + (value.component or "")[:1]
        rows.append(_row(".".join(f"{part}_{names[k]}" for k in value.sites or ()), value))
    in_cells = " r.l.u." * bool(lattice.geometry and lattice.geometry.reciprocal_units)
    for value in result.structure_factor[:MOST_LISTED]:
        q = ", ".join(f"{k:.3f}" for k in value.q or ())
        rows.append(_row(f"S{value.component or ''}({q}){in_cells}", value))
    if not result.has_samples:
        rows = [[name, value, exact, sigma] for name, _, value, exact, _, sigma in rows]
        rows[0][1] = "value"
    lines += _aligned(rows)
    if hidden := sum(
        max(len(x) - MOST_LISTED, 0) for x in (result.correlation, result.structure_factor)
    ):
        lines.append(f"  ... and {hidden} more rows in --json and --csv")

    seen = record.diagnostics[0] if record.diagnostics else {}
    lines += _lanczos([result])
    if "chains" in seen:
        accepted = ", ".join(
            f"{name} {rate:.0%}" for name, rate in seen.get("acceptance", {}).items()
        )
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
        tilt = tilt.removesuffix(",1,1")
        lines.append(
            f"  tilt {tilt}, cell {seen['cell']:g}, effort {seen['effort']:g}; "
            f"{effective_samples(record.bins):.0f} effective samples, Pareto k {tail}"
        )
    if paper := [
        f"{_rounded(x.paper_gain)} for {k}" for k, x in result.observables.items() if x.paper_gain
    ]:
        lines.append(f"  the gain as the paper defines it: {' and '.join(paper)}")
    for name, gain in result.net_gain.items():
        if gain is not None:
            payback = result.payback_seconds(name)
            verdict = (
                "the model does not pay here"
                if payback is None
                else f"training pays off after {_rounded(payback)} s"
            )
            lines.append(
                f"  net gain of the {name} over no model, at equal time: "
                f"{_rounded(gain)} ({verdict})"
            )
    return lines + _remarks([result])
