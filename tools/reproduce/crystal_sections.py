"""The parts of the results page about Lanczos and the infinite crystal."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ...analysis.value import Estimate, with_error
from ...reports.curves import LABELS, log_abscissa
from .crystals import KNOWN, LARGEST, MAGNETS, NAMES, ORDERING
from .exact_crystals import CHAINS, PLANES
from .lanczos_grid import FAMILIES
from .no_sign import OTHERS, SIDES
from .series import SERIES
from .sheet import COVERAGE, Sheet, coverage
from .workbench import Row

SYMBOLS = {"energy": "E", "susceptibility": "χ", "specific_heat": "C"}


def _estimate(values: Row, name: str) -> Estimate:
    mean, error, size_error = values[name]
    return Estimate(mean, error, size_error=size_error)


def _apart(found: Estimate, truth: float, error: float) -> float | None:
    return (
        None
        if found.mean is None
        else (found.mean - truth) / math.hypot(found.total_error or 0, error)
    )


def _truths(lattice: str, j2: float) -> Iterator[tuple[float, str, float, float]]:
    for (*magnet, beta), known in SERIES.items():
        if magnet == [lattice, j2]:
            yield from ((1 / beta, name, *x) for name, x in zip(NAMES, known, strict=False))
    yield from (x[1:] for x in KNOWN if x[0] == lattice)


def bulk(sheet: Sheet) -> None:
    lines = list[list[object]]()
    singles = list[list[object]]()
    for lattice, j2 in MAGNETS:
        name = f"`{lattice}`"
        if j2:
            name += f", J2 = {j2:g}"
        z = []
        if not (row := sheet.rows("bulk").get(f"{lattice}-{j2:g}")):
            lines.append([name])
            continue
        for temperature, key, truth, error in _truths(lattice, j2):
            nearest = min(row["values"], key=lambda x: abs(x["T"] - temperature))
            z.append(apart := _apart(found := _estimate(nearest, key), truth, error))
            if (lattice, temperature, key, truth, error) in KNOWN:
                how = (
                    f"{nearest['method']}, {nearest['sites']} sites"
                    if nearest["sites"]
                    else nearest["method"]
                )
                off = "-" if apart is None else f"{apart:+.1f}"
                singles.append(
                    [
                        name,
                        f"{temperature:g}",
                        SYMBOLS[key],
                        found,
                        how,
                        with_error(truth, error),
                        off,
                    ]
                )
        printed = [abs(x) for x in z if x is not None]
        lines.append([name, len(z), len(printed), f"{max(printed, default=0):.1f}"])
    sheet.table(["Lattice", "Known values", "Printed", "Largest σ"], lines)
    sheet.table(["Lattice", "T", "", "Ours", "By", "Known", "σ"], singles)


def _coverage(rows: Iterable[Row]) -> list[object]:
    pairs = [(x["found"][k], x["truth"][k]) for row in rows for x in row["values"] for k in NAMES]
    z = [(x[0] - y[0]) / math.hypot(x[1], y[1]) for x, y in pairs if None not in (x[0], y[0])]
    return coverage(z, len(pairs) - len(z))


def size_errors(sheet: Sheet) -> None:
    rows = sheet.rows("size_errors")
    lines = []
    for axes in SIDES:
        names = (k.replace(" ", "-").replace("/", "-") for k, x in OTHERS.items() if x.axes == axes)
        found = [rows[x] for x in names if x in rows]
        lines.append([axes, len(found), *_coverage(found)])
    sheet.table(["Dimensions", "Crystals", *COVERAGE], lines)


def _against_exact(rows: Iterable[Row]) -> list[object]:
    """Return the cells of `COVERAGE`. The spread leaves out errors below 1e-4 of their value."""
    values = [x for row in rows for x in row["values"]]
    printed = [
        (truth, apart, error, is_limited)
        for _, _, truth, apart, error, is_limited in values
        if error
    ]
    cells = coverage([apart / error for _, apart, error, _ in printed], len(values) - len(printed))
    loose = [
        apart / error
        for truth, apart, error, is_limited in printed
        if error > 1e-4 * abs(truth) and not is_limited
    ]
    if cells:
        cells[2] = coverage(loose, 0)[2] if loose else "-"
    return cells


def exact_crystals(sheet: Sheet) -> None:
    rows = sheet.rows("exact_crystals").values()
    groups = {
        "Ising planes": [x for x in rows if x["family"] in PLANES and "Ising" in x["family"]],
        "Molecules": [x for x in rows if x["family"] == "molecules"],
        "Chains": [x for x in rows if x["family"] in CHAINS and x["has_mps"]],
        "Chains, without the matrix product state": [x for x in rows if not x["has_mps"]],
        "all": list(rows),
    }
    sheet.table(["Crystals", *COVERAGE], [[name, *_against_exact(x)] for name, x in groups.items()])


def exact_chains(sheet: Sheet) -> None:
    rows = sheet.rows("exact_chains").values()
    pairs = [(abs(x[3]), x[4]) for row in rows for x in row["values"] if x[4]]
    medians = [f"{x:.1e}" for x in np.median(pairs, 0)] if pairs else []
    head = ["Chains", *COVERAGE, "Median deviation", "Median error"]
    sheet.table(head, [[len(rows), *_against_exact(rows), *medians]])


def ordering(sheet: Sheet) -> None:
    rows = sheet.rows("ordering").items()
    lines = [[*name.split("-"), *_coverage([row])] for name, row in sorted(rows)]
    sheet.table(["Crystal", "J2", *COVERAGE], lines or [[x] for x in ORDERING])


def largest_tori(sheet: Sheet) -> None:
    lines = []
    with sheet.figure("largest_tori", "chi, C and the entropy of the largest tori", 3) as panels:
        for name, (sites, _) in LARGEST.items():
            lines.append([f"`{name}`", sites])
            if row := sheet.rows("largest_tori").get(name):
                lines[-1] += [
                    row["vectors"],
                    row["steps"],
                    f"{row['seconds']:.0f} s",
                    f"{row['gigabytes']:.1f} GB",
                ]
                for axes, key in zip(panels, (*NAMES[1:], "entropy"), strict=True):
                    temperature, mean, error = np.array(
                        [(x["T"], *x[key][:2]) for x in row["values"]], dtype=float
                    ).T
                    axes.semilogx(temperature, mean, label=f"{name}, {sites} sites")
                    axes.fill_between(temperature, mean - error, mean + error, alpha=0.3, lw=0)
                    axes.set(xlabel="$T/J$", ylabel=LABELS[key])
                    log_abscissa(axes)
    sheet.table(["Lattice", "Sites", "Vectors", "Most steps", "Time", "Peak memory"], lines)


def lanczos_grid(sheet: Sheet) -> None:
    cases = {
        x: sheet.rows("lanczos_grid").get(x.replace(" ", "-"), {}).get("cases", [])
        for x in FAMILIES
    }
    with_tensors = (x for k, x in sheet.rows("lanczos_grid").items() if k.startswith("tensors"))
    cases["tensors"] = [case for row in with_tensors for case in row["cases"]]
    lines: list[list[object]] = []
    for name, of_family in (cases | {"all": [x for y in cases.values() for x in y]}).items():
        every = np.array(
            [(x["T"], z) for x in of_family for z in x["z"].values()], dtype=float
        ).reshape(-1, 2)
        temperature, z = every[np.isfinite(every[:, 1])].T
        lines.append([name])
        if len(z):
            figures = [
                f"{abs(z).max():.1f}",
                f"{(abs(z) > 3).mean():.2%}",
                f"{z[temperature > 0.5].std():.2f}",
            ]
            lines[-1] += [len(z), *figures, len(every) - len(z)]
    sheet.table(["Family", "Values", "Largest σ", "Beyond 3σ", "Spread", "Withheld"], lines)


SECTIONS = (bulk, exact_crystals, exact_chains, size_errors, ordering, largest_tori, lanczos_grid)
