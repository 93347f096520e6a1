"""The part of the results page that says how cold each method goes."""

from fractions import Fraction
from itertools import takewhile

from ...readers.names import make_lattice
from .reach import ACCURACY, ESTIMATORS, MAGNETS, METHODS, is_within
from .sheet import NOT_RUN, Sheet
from .workbench import Row


def coldest(points: list[Row], accuracy: float) -> str:
    """Return the lowest temperature down to which every point has the accuracy."""
    good = list(takewhile(lambda x: is_within(x, accuracy), points))
    return f"{good[-1]['T']:.2f}" if good else f"over {points[0]['T']:.2f}"


def reach(sheet: Sheet) -> None:
    lines: list[list[object]] = []
    columns = [(x, ACCURACY) for x in (*ESTIMATORS, *METHODS)] + [("auto", 0.1)]
    for name, (flags, size) in MAGNETS.items():
        title = f"`{flags['lattice']}`"
        if "j2" in flags:
            title += f", J2 = {flags.get('j2')}"
        sites = make_lattice(f"{flags['lattice']}:{size}").sites
        lines.append([title, Fraction(flags.get("spin", 0.5)), sites])
        for method, accuracy in columns:
            row = sheet.rows("reach").get(f"{name}-{method}")
            lines[-1].append(coldest(row["points"], accuracy) if row else NOT_RUN)
    methods = ["Plain chains", "Loop-wise chains", "Series", "`--size bulk`", "The same to 10%"]
    sheet.table(["Lattice", "Spin", "Sites of the chains", *methods], lines)


SECTIONS = (reach,)
