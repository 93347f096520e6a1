"""A report as text."""

import textwrap

from ..analysis.value import Estimate, with_error
from .report import Report, Result

MOST_LISTED = 24  # rows of correlations or of S(q); the files have them all


def format_report(report: Report) -> str:
    """The table that `ncv-estimate` prints."""
    lattice = report.lattice
    seed = "merged" if report.seed is None else f"seed {report.seed}"
    lines = [
        f"{lattice.name}: {lattice.sites} sites, {len(lattice.bonds)} bonds, "
        f"model {report.model or 'none'}, {seed}"
    ]
    for result in report.results:
        lines += ["", *_result(result)]
    return "\n".join(lines if report.results else [*lines, "No samples were taken."])


def _row(name: str, value: Estimate) -> list[str]:
    gain, deviation = value.variance_reduction, value.deviation
    return [
        name,
        with_error(value.raw_mean, value.raw_error),
        str(value),
        "-" if value.exact is None else f"{value.exact:.8g}",
        "-" if gain is None else _rounded(gain),
        "-" if deviation is None else f"{deviation:+.1f}",
    ]


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _result(result: Result) -> list[str]:
    record = result.record
    lines = [
        f"beta {result.beta:g} (T {1 / result.beta:.4g}): {result.samples} samples, "
        f"{record.seconds['sampling']:.1f} s sampling, {record.seconds['model']:.1f} s model"
    ]
    rows = [["observable", "raw", "improved", "exact", "gain", "sigma"]]
    rows += [_row(name, value) for name, value in result.observables.items()]
    rows += [_row("S_{}.S_{}".format(*x.sites or ()), x) for x in result.correlation[:MOST_LISTED]]
    rows += [
        _row(f"S({', '.join(f'{k:.3f}' for k in x.q or ())})", x)
        for x in result.structure_factor[:MOST_LISTED]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  " + "  ".join([name.ljust(widths[0]), *padded]))
    if hidden := sum(
        max(len(x) - MOST_LISTED, 0) for x in (result.correlation, result.structure_factor)
    ):
        lines.append(f"  ... and {hidden} more rows in --json and --csv")

    seen = record.diagnostics[0]
    if "acceptance" in seen:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in seen["acceptance"].items())
        lines.append(
            f"  {seen['chains']} chains, {seen['warm_up']} warm-up sweeps; accepted: {rates}"
        )
    if "tau" in seen:
        times = ", ".join(f"{name} {time:.2f}" for name, time in seen["tau"].items() if time)
        lines.append(f"  autocorrelation time in samples: {times}")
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
    remarks = [f"note: {note}" for note in record.notes]
    remarks += [f"WARNING {alert.code}: {alert.message}" for alert in result.warnings]
    wrap = textwrap.TextWrapper(100, "  ", "    ", break_on_hyphens=False)
    return lines + [wrap.fill(remark) for remark in remarks]
