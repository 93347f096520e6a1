"""The parts of the results page about the loop-wise estimator."""

import math
import statistics

import numpy as np

from ...analysis.value import with_error
from .large import LARGE, SIDES
from .series import SERIES
from .sheet import Sheet, value

NAMES = {"plain": "plain sampling", "model": "loop network", "loopwise": "loop-wise"}


def large_lattices(sheet: Sheet) -> None:
    lines = []
    for name, physics in LARGE.items():
        truths = SERIES[physics["lattice"].partition(":")[0], physics.get("j2", 0), physics["beta"]]
        second = f", J2 = {physics['j2']}" if "j2" in physics else ""
        lines.append([f"`{physics['lattice']}`{second}", f"{physics['beta']:g}"])
        if row := sheet.rows("large_lattices").get(name):
            lines[-1] += [
                row["lattice"]["sites"],
                f"{row['seconds']:.0f} s",
                str(value(row, "sign")),
            ]
            for key, (truth, error) in zip(("energy", "susceptibility"), truths, strict=True):
                found = value(row, key)
                off = (
                    "-"
                    if found.mean is None
                    else f"{(found.mean - truth) / math.hypot(found.error or 0, error):+.1f}"
                )
                lines[-1] += [str(found), with_error(truth, error), off]
    sheet.table(
        ["Lattice", "β", "Sites", "Time", "⟨s⟩", "E", "Series", "σ", "χ", "Series", "σ"], lines
    )


def exponents(sheet: Sheet) -> None:
    lines = []
    rows = sheet.rows("exponents")
    with sheet.figure("exponents", "The exponent against the size, and S(q)", 2) as (growth, plane):
        for estimator, sides in SIDES.items():
            points = [
                (x["sites"], x["exponent"])
                for side in sides
                if (x := rows.get(f"{estimator}-{side}")) and x["exponent"]
            ]
            lines.append([NAMES[estimator]])
            if len(points) > 1:
                slope = statistics.linear_regression(*zip(*points[-3:], strict=True)).slope
                growth.plot(
                    *np.array(points).T, "o-", label=f"{NAMES[estimator]}, slope {slope:.4f}"
                )
                lines[-1] += [f"{points[0][0]} to {points[-1][0]}", f"{slope:.4f}"]
        growth.set(xlabel="sites", ylabel="ln of the relative variance")
        for row in sheet.rows("kagome_map").values():
            qx, qy, mean, error = np.array(row["values"]).T
            plane.figure.colorbar(plane.scatter(qx, qy, 42, mean, marker="h"), ax=plane)
            plane.set(xlabel="$q_x$", ylabel="$q_y$", aspect="equal")
            plane.set_title(
                f"$S(q)$ of 192 sites, errors up to {error.max():.3f}", fontsize="medium"
            )
    sheet.table(["Estimator", "Sites", "Slope per site"], lines)


SECTIONS = (large_lattices, exponents)
