"""The parts of the results page that test the error bars."""

import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .checks import BETAS, SAMPLES, SPIN_CASES
from .grid import FAMILIES
from .sheet import Sheet, deviations, short, sigma, value
from .tensor_grid import FAMILIES as TENSOR_FAMILIES
from .workbench import Row

DROPPED = {"control_mean", "heavy_tail"}


def _printed(cases: Iterable[Row]) -> NDArray[np.float64]:
    return np.array([z for case in cases for z in case["z"].values() if z is not None])


def _line(name: str, cases: list[Row]) -> list[object]:
    z, cold = (
        _printed(cases),
        _printed(x for x in cases if x["sign"] < 0.9 or (x["sign"] == 1 and x["beta"] > 1)),
    )
    if len(cold) < 2:
        return [name]
    withheld = [case for case in cases for x in case["z"].values() if x is None]
    easy = sum(case["sign"] > 0.5 for case in withheld)
    return [
        name,
        len(z),
        f"{abs(z).max():.1f}",
        f"{(abs(z) > 3).mean():.2%}",
        f"{z.mean():+.2f}",
        f"{cold.std():.2f}",
        len(withheld),
        easy,
    ]


def grid(sheet: Sheet) -> None:
    sheet.text("""
        ## Are the error bars right? (`grid`)

        z = (mean − exact) / error, over random estimates of six magnets of 3 to 9 sites, with
        couplings of both signs from 0.01 to 1000. βJ runs from 0.003 to a sign of 0.002, and the
        samples from 10³ to 10⁵. Past four spins ½, they end at 10⁴ for a network and at 3·10⁴ for
        the loop-wise estimator. The networks train at βJ = 1 and 2. The `spins` families have
        spins up to 5/2, and fields up to 12 J. An estimate gives its scalars and up to three
        distinct correlations and values of S(q), so its values are not independent. `merged`
        pools a loop-wise estimate with a plain one of up to 3·10⁵ samples.
        `loop-sampler` has the same bonds with signs that do not frustrate, down to βJ = 20, and
        βh up to 3.9. The `tensors` families are of `tensor_grid`: three to five spins up to
        3/2, with random exchange, single-ion and g tensors, and βh up to about 2.
        Cold is ⟨s⟩ < 0.9, or there βJ > 1. The normal law has 0.27% beyond 3σ.
    """)
    cases = {
        family: [
            case
            for name, row in sheet.rows("grid").items()
            if name.rpartition("-")[0] == family
            for case in row["cases"]
        ]
        for family in (*FAMILIES, *TENSOR_FAMILIES)
    }
    everything = [case for found in cases.values() for case in found]
    sheet.table(
        [
            "Family",
            "Values",
            "Largest σ",
            "Beyond 3σ",
            "Mean z",
            "Spread where it is cold",
            "Withheld",
            "of these, at ⟨s⟩ > 0.5",
        ],
        [_line(name, found) for name, found in (cases | {"all": everything}).items()],
    )
    if len(z := _printed(dropped := [x for x in everything if DROPPED & set(x["warnings"])])) > 1:
        sheet.text(
            f"{len(dropped)} of the {len(everything)} estimates dropped their controls. Their "
            f"{len(z)} values have "
            f"a mean z of {z.mean():+.2f} and a spread of {z.std():.2f}."
        )


def barely_resolved(sheet: Sheet) -> None:
    sheet.text("""
        ## A sign that is barely resolved (`barely_resolved`)

        The tetrahedron at β = 4.4, with 4,000 to 14,000 plain samples. These are the runs whose
        true sign lies 3 to 6 errors from zero. The spread is below 1, since an error bar there is
        the longer side of Fieller's interval.
    """)
    runs = [
        z
        for row in sheet.rows("barely_resolved").values()
        for clear, z in row["runs"]
        if 3 <= clear <= 6
    ]
    z = np.array([x for x in runs if x is not None])
    line = (
        [len(runs), len(z), f"{z.mean():+.2f}", f"{z.std():.2f}", f"{abs(z).max():.1f}"]
        if len(z)
        else []
    )
    sheet.table(["Runs", "Energies printed", "Mean z", "Spread", "Largest σ"], [line])


def exact(sheet: Sheet) -> None:
    sheet.text("""
        ## Against exact diagonalization (`exact`)

        ⟨s⟩, ⟨n s⟩, E, C and χ, wherever they are printed.
    """)
    lines = []
    for (name, betas), estimator in itertools.product(BETAS.items(), SAMPLES):
        lines.append([name, estimator, f"{len(betas)} from {min(betas):g} to {max(betas):g}"])
        if row := sheet.rows("exact").get(f"{name}-{estimator}"):
            distances = deviations([row])
            resolved = sum(value(row, "energy", k).mean is not None for k in range(len(betas)))
            lines[-1][0] = f"`{row['lattice']['name']}`"
            lines[-1] += [
                short(row["results"][0]["samples"]),
                str(resolved),
                str(len(distances)),
                f"{max(distances, default=0):.1f}",
            ]
    sheet.table(
        [
            "Magnet",
            "Estimator",
            "Values of β",
            "Samples each",
            "E printed at",
            "Comparisons",
            "Largest σ",
        ],
        lines,
    )


def spins(sheet: Sheet) -> None:
    sheet.text("""
        ## Strong fields (`spins`)

        `triangular:3x3` at β = 2, where the chains need parallel tempering. The distance from
        exact follows each value.
    """)
    lines: list[list[object]] = []
    for (name, case), estimator in itertools.product(SPIN_CASES.items(), SAMPLES):
        lines.append([case[3], estimator])
        if row := sheet.rows("spins").get(f"{name}-{estimator}"):
            found = (
                value(row, key)
                for key in ("energy", "specific_heat", "magnetization", "susceptibility")
            )
            lines[-1] += [short(row["results"][0]["samples"]), *(f"{x}, {sigma(x)}" for x in found)]
    sheet.table(["h", "Estimator", "Samples", "E", "C", "M", "χ"], lines)


SECTIONS = (grid, barely_resolved, exact, spins)
