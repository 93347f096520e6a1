"""The parts of the results page about the loop network."""

import math

import numpy as np

from ...reports.curves import LABELS
from ...reports.markers import error_bars
from .beyond import GAIN_ROWS, SHARES, SIZES, WIDTHS, WINDOWS
from .sheet import Sheet, gain, short, sigma, trained, value, warned
from .workbench import Row

THERMAL = ("energy", "specific_heat", "susceptibility")


def gains(sheet: Sheet) -> None:
    rows = sheet.rows("gains")
    lines, thermal = [], []
    for name in GAIN_ROWS:
        if (row := rows.get(name)) is None:
            lines.append([name])
            continue
        lattice, training = row["lattice"]["name"], row["training"]
        for index, result in enumerate(row["results"]):
            where = "" if training["lattice"] == lattice else f" on `{training['lattice']}`"
            where += (
                "" if training["betas"] == [result["beta"]] else f" at β = {training['betas'][0]:g}"
            )
            sign, energy = value(row, "sign", index), value(row, "energy", index)
            lines.append(
                [
                    f"`{lattice}`",
                    f"{result['beta']:g}",
                    trained(row) + where,
                    short(result["samples"]),
                    gain(row, "sign", index),
                    str(sign),
                    sigma(sign),
                    str(energy),
                    sigma(energy),
                    warned(row, index),
                ]
            )
        if value(row, THERMAL[-1]).mean is not None:
            figures = ", ".join(
                f"{gain(row, name)} for {letter} (σ {sigma(value(row, name))})"
                for name, letter in zip(THERMAL, "ECχ", strict=True)
            )
            thermal.append(
                f"On `{lattice}` at β = {row['results'][0]['beta']:g} the gain is {figures}."
            )
    sheet.table(
        ["Lattice", "β", "Training", "Samples", "Gain", "⟨s⟩", "σ", "E", "σ", "Warnings"], lines
    )
    for sentence in thermal:
        sheet.text(sentence)


def _net_gain(row: Row) -> float | None:
    return row["results"][0]["net_gain"].get("sign")


def scaling(sheet: Sheet) -> None:
    rows = sheet.rows("scaling")
    groups: dict[str, dict[str, int]] = {
        "sites": {f"size-{size}": math.prod(map(int, size.split("x"))) for size in SIZES},
        "window": {f"window-{window}": window for window in WINDOWS},
        "width": {
            ("size-4x4" if width == 16 else f"width-{width}"): width
            for width in sorted((16, *WIDTHS))
        },
    }
    lines = []
    with sheet.figure("scaling", "Gain and net gain of the loop network", 3) as panels:
        for axes, (varied, cases) in zip(panels, groups.items(), strict=True):
            done = {x: rows[name] for name, x in cases.items() if name in rows}
            if done:
                axes.loglog(
                    list(done),
                    [value(row, "sign").variance_reduction for row in done.values()],
                    "o-",
                    label="gain",
                )
                axes.loglog(list(done), list(map(_net_gain, done.values())), "s-", label="net gain")
                axes.set_xticks(list(done), list(map(str, done)))
                axes.set_xticks([], minor=True)
            axes.set(xlabel=varied)
            for x in cases.values():
                lines.append([f"{varied} {x}"])
                if row := done.get(x):
                    window = row["settings"]["window"] or row["training"]["config"]["window"]
                    lines[-1] += [
                        f"{row['results'][0]['beta']:g}",
                        window,
                        gain(row, "sign"),
                        short(_net_gain(row)),
                        warned(row),
                    ]
    sheet.table(["", "β", "Window", "Gain", "Net gain", "Warnings"], lines)


def new_ground(sheet: Sheet) -> None:
    rows = sheet.rows("new_ground")
    spent = {
        model: sum(row["seconds"] for name, row in rows.items() if name.startswith(model)) / 60
        for model in ("loop", "plain")
    }
    lines = []
    for beta in SHARES:
        for model in spent:
            lines.append([f"{beta:g}", f"{1 / beta:.3g}", model])
            if row := rows.get(f"{model}-{beta:g}"):
                lines[-1] += [
                    short(row["results"][0]["samples"]),
                    *(str(value(row, name)) for name in ("sign", *THERMAL)),
                    warned(row),
                ]
    sheet.table(["β", "T", "Method", "Samples", "⟨s⟩", "E", "C", "χ", "Warnings"], lines)
    with sheet.figure("new_ground", "E, C and chi of the 6x6 triangular lattice", 3) as panels:
        for axes, name in zip(panels, THERMAL, strict=True):
            for model, label, colour, shift in (
                ("plain", "plain sampling", "0.6", 0.025),
                ("loop", "loop network", "C3", 0.0),
            ):
                found = {
                    1 / beta: value(row, name)
                    for beta in SHARES
                    if (row := rows.get(f"{model}-{beta:g}"))
                }
                if found:
                    error_bars(
                        axes, np.add(list(found), shift), list(found.values()), label, colour
                    )
            axes.set(xlabel="$T$", ylabel=LABELS[name])


SECTIONS = (gains, scaling, new_ground)
