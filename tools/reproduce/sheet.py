"""A Markdown page in the making."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ...analysis.value import Estimate
from ...reports.plots import save_figure
from .tables import read_tables
from .workbench import Row

NOT_RUN = "not run"
COVERAGE = ("Printed", "Withheld", "Spread of z", "Within 2σ", "Largest σ")


class Sheet:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.pieces = read_tables(folder / "data")
        self.blocks: list[str] = []

    def rows(self, piece: str) -> dict[str, Row]:
        return self.pieces.get(piece, {})

    def text(self, text: str) -> None:
        self.blocks.append("\n".join(line.strip() for line in text.strip().splitlines()))

    def table(self, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Write a table. A row that is short of cells is one that did not run."""
        lines: list[Sequence[object]] = [head, ["---"] * len(head)]
        lines += [[*row, NOT_RUN, *[""] * len(head)][: len(head)] for row in rows]
        self.text("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))

    @contextmanager
    def figure(self, name: str, caption: str, columns: int, rows: int = 1) -> Iterator[Any]:
        """Yield a figure's panels as a flat array.

        A panel that stays empty says that it did not run.
        """
        figure = Figure(figsize=(4.1 * columns, 3.3 * rows), layout="constrained")
        panels = figure.subplots(rows, columns, squeeze=False).flatten()
        yield panels
        for axes in panels:
            if not axes.has_data():
                axes.text(0.5, 0.5, NOT_RUN, ha="center", transform=axes.transAxes)
            elif axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
        path = self.folder / "figures" / f"{name}.png"
        save_figure(figure, path)
        drawn = any(axes.has_data() for axes in panels)
        self.text(f"![{caption if drawn else NOT_RUN}](figures/{name}.png)")


def value(row: Row, name: str, index: int = 0) -> Estimate:
    return Estimate(**row["results"][index]["observables"][name])


def short(number: float | None) -> str:
    """Write a number with three digits."""
    if number is None:
        return "-"
    return (
        f"{float(f'{number:.3g}'):,.0f}"
        if 100 <= number < 1e6
        else f"{number:.3g}".replace("e+0", "e").replace("e+", "e")
    )


def gain(row: Row, name: str, index: int = 0) -> str:
    return short(value(row, name, index).variance_reduction)


def sigma(estimate: Estimate) -> str:
    return "-" if estimate.deviation is None else f"{estimate.deviation:+.1f}"


def trained(row: Row) -> str:
    return f"{row['training']['seconds']:.0f} s"


def warned(row: Row, index: int = 0) -> str:
    return ", ".join(f"`{alert['code']}`" for alert in row["results"][index]["warnings"]) or "-"


def coverage(z: Sequence[float], withheld: int) -> list[object]:
    """Return the cells of `COVERAGE`, for the distances `z` from the truth in errors."""
    if not z:
        return [0, withheld, "-", "-", "-"] if withheld else []
    spread = (sum(x**2 for x in z) / len(z)) ** 0.5
    within = sum(abs(x) < 2 for x in z) / len(z)
    return [len(z), withheld, f"{spread:.2f}", f"{within:.1%}", f"{max(map(abs, z)):.1f}"]


def deviations(rows: Iterable[Row]) -> list[float]:
    """Return the distance from exact, in errors, of every estimate that has both."""
    found = (
        Estimate(**entry).deviation
        for row in rows
        for result in row["results"]
        for entry in result["observables"].values()
    )
    return [abs(deviation) for deviation in found if deviation is not None]
