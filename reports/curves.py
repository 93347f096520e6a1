"""The panels that show an observable against the temperature or the field."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..analysis.value import Estimate
from ..errors import counted
from ..magnets.lattice import Lattice
from ..magnets.observables import MOLAR_TWINS, OBSERVABLES
from ..magnets.problem import Problem
from .markers import Points, by_method, error_bars, numbers, raw_and_improved, size_band
from .report import Result

ExactAt = Callable[[str, float, float], float]  # from an observable, beta and the field
CHI_T = "chi_t"
TORUS_COLOURS = ("k", "C5", "C6", "C8", "0.6")
MOST_TORI = len(TORUS_COLOURS)
LABELS = {name: x.symbol for name, x in OBSERVABLES.items() if x.symbol}
MOLAR_LABELS = {name: x.molar_symbol for name, x in OBSERVABLES.items() if x.molar_symbol}
MOLAR_LABELS[CHI_T] = r"$\chi T$ (cm$^3$ K/mol)"


def curve_names(lattice: Lattice, results: list[Result]) -> list[str]:
    names = [name for name in LABELS if results and all(name in x.observables for x in results)]
    if any(not x.has_samples or x["energy"].size_error is not None for x in results):
        names.remove("sign")
    return [*names, CHI_T] if lattice.laboratory and "susceptibility" in names else names


def _held_label(held: float, by_field: bool, has_unit: bool) -> str:
    if by_field:
        return f"$T$ = {1 / held:.3g} K" if has_unit else f"$T$ = {1 / held:.3g}"
    return f"$B$ = {held:g} T" if has_unit else f"$h$ = {held:g}"


def _tori_lines(axes: Axes, along: Points, group: list[Result], name: str, factors: Points) -> bool:
    """Draw the tori's values where the crystal's are withheld. Return whether there are any."""
    is_lost = np.array([x[name].mean is None for x in group])
    is_shown = np.convolve(is_lost, [1, 1, 1])[1:-1] > 0  # with a point to either side
    if name.endswith("magnetization"):  # A plateau shows only on the whole curve.
        is_shown |= is_lost.any()
    lines: dict[tuple[int, str], Points] = {}
    for place in np.flatnonzero(is_shown).tolist():
        for torus in (x for x in group[place].tori if x.share == 1 and name in x.observables):
            line = lines.setdefault((torus.sites, str(torus.periods)), np.full(len(group), np.nan))
            line[place] = torus.observables[name].mean
    largest = sorted((x for x in lines if np.isfinite(lines[x]).sum() > 1), reverse=True)[
        :MOST_TORI
    ]
    has_labels = any(str(x.get_label()).endswith(" sites") for x in axes.lines)
    for number, key in enumerate(largest):
        label = None if has_labels else f"{key[0]} sites"
        axes.plot(along, factors * lines[key], lw=0.7, color=TORUS_COLOURS[number], label=label)
    return bool(largest)


def curve_panel(
    axes: Axes, lattice: Lattice, results: list[Result], name: str, alone: bool, exact_at: ExactAt
) -> None:
    """Draw against the field if there are more fields than temperatures, and else against T.

    The sign, and curves that stand `alone`, are drawn against beta as in the paper.
    """
    units = lattice.laboratory
    source = "susceptibility" if name == CHI_T else name
    key = MOLAR_TWINS.get(source, source) if units else source
    fields = len({x.field for x in results})
    by_field = fields > len({x.beta for x in results}) or (name == "magnetization" and fields > 1)
    power = 1 if by_field or ((alone or name == "sign") and not units) else -1
    groups: dict[float, list[Result]] = {}
    for result in results:
        groups.setdefault(result.beta if by_field else result.field, []).append(result)

    values: list[Estimate] = []
    has_tori = False
    for number, (held, group) in enumerate(groups.items()):
        places = np.array([x.field if by_field else x.beta for x in group])
        along = places**power
        factors = np.array([1 / x.beta if name == CHI_T else 1.0 for x in group])
        found = [x[key].scaled(factor) for x, factor in zip(group, factors, strict=True)]
        if found[0].exact is not None:
            exact = numbers(found, "exact")
            if not lattice.anisotropy:  # With it, each further point may cost a diagonalization.
                places, exact = _exact_curve(exact_at, lattice, name, places, held, by_field)
            style = "k_" if lattice.anisotropy else "k-"
            axes.plot(places**power, exact, style, lw=1, ms=12, label=None if number else "exact")
        if len(groups) > 1:
            error_bars(axes, along, found, _held_label(held, by_field, bool(units)), f"C{number}")
            size_band(axes, along, found, f"C{number}", None)
        elif any(not x.has_samples or x[source].size_error is not None for x in group):
            by_method(axes, along, found, [x.method for x in group])
        else:
            raw_and_improved(axes, along, found)
        has_tori |= _tori_lines(axes, along, group, key, factors)
        _mark_withheld(axes, along[np.isnan(numbers(found, "mean"))])
        values += found

    _frame(axes, name, values, has_tori)
    if len(groups) == 1 and (by_field or held):
        axes.set_title(_held_label(held, by_field, bool(units)), fontsize="small", loc="left")
    field_label = "$B$ (T)" if units else "$h$"
    temperature_label = "$T$ (K)" if units else r"$\beta$" if power == 1 else "$T$"
    axes.set_xlabel(field_label if by_field else temperature_label)
    axes.set_ylabel((LABELS | MOLAR_LABELS if units else LABELS)[name])
    if not by_field and max(x.beta for x in results) > 25 * min(x.beta for x in results):
        log_abscissa(axes)
    legend_below(axes)


def _mark_withheld(axes: Axes, along: Points) -> None:
    """Put a tick on the abscissa for each. That also keeps the range that was asked for."""
    if len(along):
        label = None if "withheld" in axes.get_legend_handles_labels()[1] else "withheld"
        axes.plot(
            along,
            0.03 + 0 * along,
            "x",
            color="0.4",
            ms=4,
            label=label,
            transform=axes.get_xaxis_transform(),
        )


def legend_below(axes: Axes) -> None:
    """Put the legend beneath the panel, where it covers no point."""
    labels = axes.get_legend_handles_labels()[1]
    if labels:
        columns = 4 if max(map(len, labels)) < 13 else 2
        axes.legend(
            fontsize="x-small",
            ncols=columns,
            frameon=False,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.18),
        )


def point_panel(axes: Axes, lattice: Lattice, result: Result) -> None:
    """List the values of one temperature and field, which make no curve."""
    axes.axis("off")
    lines = [f"{name} = {x}" for name, x in result.observables.items() if x.mean is not None]
    title = str(Problem(lattice, result.beta, result.field))
    axes.text(0, 1, "\n".join([title, "", *lines]), va="top", family="monospace", size="small")


def _exact_curve(
    exact_at: ExactAt, lattice: Lattice, name: str, along: Points, held: float, by_field: bool
) -> tuple[Points, Points]:
    """Return a dense grid over the fields or the betas `along`, and the exact values on it."""
    units = lattice.laboratory
    source = "susceptibility" if name == CHI_T else name
    low = along.min()
    high = along.max()
    grid = np.linspace(low, high, 80) if by_field else np.geomspace(0.95 * low, 1.05 * high, 80)
    nodes = [(held, x) if by_field else (x, held) for x in grid]
    values = [exact_at(source, beta, h) / (beta if name == CHI_T else 1) for beta, h in nodes]
    return grid, np.array(values) * (units.molar(source) if units and source in MOLAR_TWINS else 1)


def log_abscissa(axes: Axes) -> None:
    """Make the axis logarithmic, with plain numbers at 1 and 3 of each decade.

    Matplotlib's own labels overlap on a short range.
    """
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=12))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _frame(axes: Axes, name: str, values: list[Estimate], has_tori: bool) -> None:
    means = numbers(values, "mean")
    errors = numbers(values, "error")
    known = means[np.isfinite(means)]
    if name == "sign" and len(known) and known.max() > 20 * abs(known).min():
        axes.set_yscale("log")
    elif np.isfinite(errors).sum() > 2 and not has_tori:  # A wild raw value must not flatten it.
        low = np.nanmin(means - errors)
        high = np.nanmax(means + errors)
        if (room := 0.6 * (high - low)) > 10 * np.nanmedian(errors):
            axes.set_ylim(*np.clip(axes.get_ylim(), low - room, high + room))
    if unresolved := len(means) - len(known):
        axes.set_title(f"withheld at {counted(unresolved, 'point')}", fontsize="small")
