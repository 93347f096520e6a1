"""The panels that show an observable against the temperature or the field."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..analysis.value import Estimate
from ..magnets.lattice import Lattice
from ..magnets.observables import MOLAR_TWINS, OBSERVABLES
from .markers import Points, by_method, error_bars, numbers, raw_and_improved, size_band
from .report import Result

ExactAt = Callable[[str, float, float], float]  # from an observable, beta and the field
CHI_T = "chi_t"
LABELS = {name: x.symbol for name, x in OBSERVABLES.items() if x.symbol}
MOLAR_LABELS = {name: x.molar_symbol for name, x in OBSERVABLES.items() if x.molar_symbol}
MOLAR_LABELS[CHI_T] = r"$\chi T$ (cm$^3$ K/mol)"


def curve_names(lattice: Lattice, results: list[Result]) -> list[str]:
    names = [name for name in LABELS if results and all(name in x.observables for x in results)]
    if any(not x.has_samples or x["energy"].size_error is not None for x in results):
        names.remove("sign")
    return names + [CHI_T] * bool(lattice.laboratory and "susceptibility" in names)


def curve_panel(
    axes: Axes, lattice: Lattice, results: list[Result], name: str, alone: bool, exact_at: ExactAt
) -> None:
    """Against the field, if there are more fields than temperatures.

    `alone` curves are against beta.
    """
    units, source = lattice.laboratory, "susceptibility" if name == CHI_T else name
    by_field = len({x.field for x in results}) > len({x.beta for x in results}) or (
        name == "magnetization" and len({x.field for x in results}) > 1
    )
    power = 1 if (alone or name == "sign") and not units else -1
    groups: dict[float, list[Result]] = {}
    for result in results:
        groups.setdefault(result.beta if by_field else result.field, []).append(result)

    def shown(result: Result) -> Estimate:
        value = result[MOLAR_TWINS.get(source, source) if units else source]
        return value.scaled(1 / result.beta if name == CHI_T else 1)

    values: list[Estimate] = []
    for number, (held, group) in enumerate(groups.items()):
        along = np.array([x.field if by_field else x.beta for x in group])
        found = list(map(shown, group))
        if found[0].exact is not None:
            places, exact = along, numbers(found, "exact")
            if not lattice.anisotropy:  # with it, each further point may cost a diagonalization
                places, exact = _exact_curve(exact_at, lattice, name, along, held, by_field)
            axes.plot(
                places if by_field else places**power,
                exact,
                "k_" if lattice.anisotropy else "k-",
                lw=1,
                ms=12,
                label=None if number else "exact",
            )
        along = along if by_field else along**power
        if len(groups) == 1 and any(
            not x.has_samples or x[source].size_error is not None for x in group
        ):
            by_method(axes, along, found, [x.method for x in group])
        elif len(groups) == 1:
            raw_and_improved(axes, along, found)
        else:
            label = (
                f"$T$ = {1 / held:.3g}" + " K" * bool(units)
                if by_field
                else f"$B$ = {held:g} T"
                if units
                else f"$h$ = {held:g}"
            )
            error_bars(axes, along, found, label, f"C{number}")
            size_band(axes, along, found, f"C{number}", None)
        values += found
    _frame(axes, name, values)
    field, temperature = (
        ("$B$ (T)", "$T$ (K)") if units else ("$h$", r"$\beta$" if power == 1 else "$T$")
    )
    axes.set(
        xlabel=field if by_field else temperature,
        ylabel=(LABELS | MOLAR_LABELS if units else LABELS)[name],
    )
    if not by_field and max(x.beta for x in results) > 25 * min(x.beta for x in results):
        log_abscissa(axes)
    if axes.get_legend_handles_labels()[0]:  # there are none if every value is withheld
        axes.legend(fontsize="small")


def _exact_curve(
    exact_at: ExactAt, lattice: Lattice, name: str, along: Points, held: float, by_field: bool
) -> tuple[Points, Points]:
    """Return a dense grid over the fields or the betas `along`, and the exact values on it."""
    units, source = lattice.laboratory, "susceptibility" if name == CHI_T else name
    low, high = along.min(), along.max()
    grid = np.linspace(low, high, 80) if by_field else np.geomspace(0.95 * low, 1.05 * high, 80)
    nodes = [(held, x) if by_field else (x, held) for x in grid]
    values = [exact_at(source, beta, h) / (beta if name == CHI_T else 1) for beta, h in nodes]
    return grid, np.array(values) * (units.molar(source) if units and source in MOLAR_TWINS else 1)


def log_abscissa(axes: Axes) -> None:
    """With plain numbers at 1 and 3 of each decade. Matplotlib's own overlap on a short range."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=12))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _frame(axes: Axes, name: str, values: list[Estimate]) -> None:
    means, errors = numbers(values, "mean"), numbers(values, "error")
    known = means[np.isfinite(means)]
    if name == "sign" and len(known) and known.max() > 20 * abs(known).min():
        axes.set_yscale("log")
    elif np.isfinite(errors).sum() > 2:  # a wild raw value must not flatten a resolved curve
        low, high = np.nanmin(means - errors), np.nanmax(means + errors)
        if (room := 0.6 * (high - low)) > 10 * np.nanmedian(errors):
            axes.set_ylim(*np.clip(axes.get_ylim(), low - room, high + room))
    if unresolved := len(means) - len(known):
        axes.set_title(f"withheld at {unresolved} point(s)", fontsize="small")
