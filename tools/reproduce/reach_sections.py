"""The parts of the results page that say how cold a magnet can be taken."""

from fractions import Fraction

import numpy as np

from ...analysis.value import with_error
from ...readers.names import make_lattice
from .large_sections import NAMES
from .reach import ESTIMATORS, FAMILIES, SPINS
from .series import ENDS
from .sheet import Sheet
from .workbench import Row


def _coldest(sheet: Sheet, piece: str, name: str) -> Row | None:
    return sheet.rows(piece).get(name, {}).get("coldest")


def _cells(run: Row | None, scale: float = 1.0) -> list[str]:
    if not run:
        return []
    chi = with_error(run["chi"], run["error"])
    return [f"{1 / run['beta'] / scale:.2f}", chi, f"{run['seconds']:.0f} s"]


def reach(sheet: Sheet) -> None:
    lines = []
    with sheet.figure("reach", "The lowest temperature against the size", 2, 2) as panels:
        for axes, (family, (sizes, _, _)) in zip(panels, FAMILIES.items(), strict=True):
            sites = [make_lattice(f"{family}:{size}").sites for size in sizes]
            runs = {
                estimator: [_coldest(sheet, "reach", f"{family}-{x}-{estimator}") for x in sizes]
                for estimator in ESTIMATORS
            }
            for estimator, found in runs.items():
                if points := [(n, 1 / x["beta"]) for n, x in zip(sites, found, strict=True) if x]:
                    axes.plot(*np.array(points).T, "o-", label=NAMES[estimator])
            series = 1 / ENDS[family]
            if axes.has_data():
                axes.axhspan(series, 2.8, color="0.92", zorder=0, label="series, to 1%")
            axes.set(xscale="log", xlabel="sites", ylabel="T / J", ylim=(0, 2.8), title=family)
            axes.set_xticks(sites, list(map(str, sites)))
            axes.minorticks_off()
            for size, count, plain, ours in zip(sizes, sites, *runs.values(), strict=True):
                start = [f"`{family}:{size}`", count, f"{series:.2f}"]
                lines.append(start + _cells(plain)[:1] + _cells(plain and ours))
    sheet.table(["Lattice", "Sites", "Series", "Plain", "Loop-wise", "Its χ", "Its time"], lines)


def spin_reach(sheet: Sheet) -> None:
    runs = {0.5: _coldest(sheet, "reach", "triangular-6x6-loopwise")}
    runs |= {spin: _coldest(sheet, "spin_reach", f"{spin:g}") for spin in SPINS}
    lines = [[Fraction(spin), *_cells(run, spin * (spin + 1))] for spin, run in runs.items()]
    sheet.table(["S", "T / (J S(S+1))", "χ", "Time"], lines)


SECTIONS = (reach, spin_reach)
