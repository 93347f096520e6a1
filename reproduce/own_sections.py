"""The parts of the results page that go past the paper, and the checks of the error bars."""

import math

import numpy as np

from ..reports.curves import LABELS
from ..reports.markers import error_bars
from .bench import Row
from .beyond import GAIN_ROWS, SHARES, SIZES, WIDTHS, WINDOWS
from .checks import BETAS
from .sheet import NOT_RUN, Sheet, deviations, gain, short, sigma, trained, value, warned

THERMAL = ("energy", "specific_heat", "susceptibility")


def gains(sheet: Sheet) -> None:
    rows = sheet.rows("gains")
    sheet.text("## The loop network on other magnets (`gains`)")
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
        if THERMAL[-1] in row["results"][0]["observables"]:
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
    sheet.text("""
        ## Size, window and width (`scaling`)

        The paper's open question is how the gain scales. Each network here had the same short
        training. β falls with the size, to keep the sign within reach. Window and width are varied
        on the 4×4, the window after the training. The net gain is that of the sign over our own
        sampling with no model, at equal time, in a short run whose warm-up counts. On 3 and 4
        sites, the few samples that fit the coefficients in so short a run limit the gain.
    """)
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
    sheet.text(f"""
        ## New ground: the 6×6 triangular lattice (`new_ground`)

        Its 36 sites are beyond exact diagonalization. The loop network had {spent["loop"]:.0f}
        minutes for all temperatures, and plain sampling {spent["plain"]:.0f}, shared out alike. The
        network is that of the 6×6 row above, whose training is not counted here. Up to β = 0.8 its
        `--window` is widened to hold nearly every string. A dash stands for a sign that was not
        resolved. The plot sets the two methods slightly apart in T. `--new-ground-minutes` sets
        the time, and its default is an hour.
    """)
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


def exact(sheet: Sheet) -> None:
    rows = sheet.rows("exact")
    sheet.text("""
        ## The sampler against exact diagonalization (`exact`)

        With no model: ⟨s⟩ and ⟨n s⟩ at every β, and E, C and χ wherever the sign is resolved.
    """)
    lines = []
    for name, betas in BETAS.items():
        lines.append([name, f"{len(betas)} from {min(betas):g} to {max(betas):g}"])
        if row := rows.get(name):
            distances = deviations([row])
            resolved = sum(value(row, "energy", k).mean is not None for k in range(len(betas)))
            lines[-1][0] = f"`{row['lattice']['name']}`"
            lines[-1] += [
                short(row["results"][0]["samples"]),
                str(resolved),
                str(len(distances)),
                f"{max(distances):.1f}",
            ]
    sheet.table(
        ["Magnet", "Values of β", "Samples each", "Sign resolved at", "Comparisons", "Largest σ"],
        lines,
    )


def calibration(sheet: Sheet) -> None:
    rows = sheet.rows("calibration")
    sheet.text("""
        ## Are the error bars right? (`calibration`)

        z = (mean − exact) / error over whole estimates, each with its own seed, warm-up and
        coefficients. Right error bars give a mean of 0 and a spread of 1, which 200 estimates
        know to 0.07 and 0.05.
    """)
    lines = []
    for name, (_, beta) in CALIBRATED.items():
        for kind in KINDS:
            lines.append([name, f"{beta:g}", kind])
            if row := rows.get(f"{name}-{kind}"):
                lines[-1] += [f"{len(row['z']['sign'])} × {short(row['samples'])}"]
                for values in row["z"].values():
                    z = np.array([x for x in values if x is not None])
                    lines[-1].append(
                        f"{z.mean():+.2f} ± {z.std(ddof=1):.2f}" if len(z) > 1 else NOT_RUN
                    )
                lines[-1].append(
                    ", ".join(f"`{code}` {count}×" for code, count in row["warnings"].items())
                    or "-"
                )
    sheet.table(
        [
            "Lattice",
            "β",
            "Model",
            "Estimates × samples",
            "z of ⟨s⟩: mean ± spread",
            "z of E",
            "Warnings",
        ],
        lines,
    )


SECTIONS = (gains, scaling, new_ground, exact, calibration)
