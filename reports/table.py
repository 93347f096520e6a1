"""A report as text: what was read, then the answer, and then the warnings."""

import textwrap
from collections.abc import Sequence

from ..errors import counted
from ..magnets.summary import summary
from .fit_text import curves_read, fit_lines, refinement_lines
from .level_text import ion_lines, level_lines
from .report import Report, Result
from .result_text import curve_lines, pair_lines, result_lines

MOST_IN_FULL = 3  # results. A longer curve has a line for each
MOST_LINES = 80
BESIDE_A_FIT = 12
WIDTH = 100


def format_head(report: Report, verbose: bool = False) -> str:
    """Say what was read."""
    lattice = report.lattice
    parts = [counted(lattice.sites, "site"), counted(len(lattice.bonds), "bond")]
    if report.bulk:
        parts = ["the infinite crystal"]
    if report.model:
        parts.append(f"the {report.model} network")
    parts.append("merged" if report.seed is None else f"seed {report.seed}")
    first = f"{lattice.name.removesuffix(' --size bulk')}: {', '.join(parts)}"
    curves = curves_read([x.curve for x in report.comparisons])
    return "\n  ".join([first, *summary(lattice, not report.bulk, verbose), *curves])


def format_report(report: Report, verbose: bool = False) -> str:
    """Return the text that `ncv-estimate` prints. If it is `verbose`, it has every detail."""
    blocks = [[format_head(report, verbose)], *_answers(report, verbose), _remarks(report, verbose)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _answers(report: Report, verbose: bool) -> list[list[str]]:
    blocks = [ion_lines(x, report.lattice) for x in report.ions]
    if report.levels and not (report.ions and report.lattice.sites == 1):
        blocks.append(level_lines(report.levels, report.lattice))
    if report.refinement:  # Its fitted curves, with g and the backgrounds, are in its files.
        curves = fit_lines(report.comparisons, is_refined=True, verbose=verbose)
        return [*blocks, curves, refinement_lines(report.refinement, verbose)]
    blocks += _results(report, verbose)
    if report.comparisons:
        blocks.append(fit_lines(report.comparisons, is_refined=False, verbose=verbose))
    return blocks or [["No samples were taken."]]


def _results(report: Report, verbose: bool) -> list[list[str]]:
    lattice = report.lattice
    results = report.results
    with_pairs = [x for x in results if x.correlation or x.structure_factor]
    is_long = len(results) > MOST_IN_FULL and not with_pairs
    if not results or not (report.bulk or (is_long and any(not x.has_samples for x in results))):
        return [result_lines(lattice, x, verbose) for x in results]
    curve = curve_lines(
        lattice, results, BESIDE_A_FIT if report.comparisons else MOST_LINES, verbose
    )
    coldest = sorted(with_pairs, key=lambda x: x.beta)[-MOST_IN_FULL:]
    return [curve, *(pair_lines(lattice, x) for x in coldest)]


def _notes(results: Sequence[Result]) -> list[str]:
    notes = [note for x in results for note in x.record.notes]
    if counts := [x.record.own["directions"] for x in results if "directions" in x.record.own]:
        notes.append(
            f"The powder average takes up to {counted(max(counts), 'distinct direction')}."
        )
    return notes


def _warnings(report: Report) -> list[str]:
    """Give each warning once. One that only some tables have says which."""
    results = report.results
    places: dict[str, list[Result]] = {}
    for result in results:
        for alert in result.warnings:
            places.setdefault(f"{alert.code}: {alert.message}", []).append(result)
    found = []
    for text, its_places in places.items():
        temperatures = [1 / x.beta for x in its_places]
        span = " to ".join(
            dict.fromkeys(f"{x:.4g}" for x in (min(temperatures), max(temperatures)))
        )
        found.append(text if len(its_places) == len(results) else f"{text} (T = {span})")
    return found


def _remarks(report: Report, verbose: bool) -> list[str]:
    """Return the notes and then the warnings. A refinement's last run is only a detail."""
    notes = _notes(report.results) if verbose or not report.refinement else []
    warnings = [] if report.refinement else _warnings(report)
    alerts = report.comparison.warnings if report.comparison else []
    if report.refinement:
        alerts = report.refinement.warnings
    warnings += [f"{x.code}: {x.message}" for x in alerts]
    remarks = [*(f"note: {x}" for x in notes), *(f"WARNING {x}" for x in warnings)]
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [wrapper.fill(remark) for remark in dict.fromkeys(remarks)]
