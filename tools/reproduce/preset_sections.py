"""The parts of the results page about the paper's own settings, and the README's gains."""

import statistics

import numpy as np

from .preset import BETA, DEFAULT_MINUTES, HEADLINES, PAPER_MINUTES, SEEDS
from .published import PAPER, SHORT, TRIANGLE
from .sheet import Sheet, deviations, gain, short, value, warned


def paper_preset(sheet: Sheet) -> None:
    printed = PAPER[TRIANGLE][BETA]
    curves = {
        "--preset paper": [sheet.rows("paper_preset").get(f"paper-{x}") for x in PAPER_MINUTES],
        "default": [sheet.rows("headline").get(f"default-{x:g}") for x in DEFAULT_MINUTES],
    }
    lines: list[list[object]] = []
    with sheet.figure("paper_preset", "The gain of the sign against the training time", 1) as [
        axes
    ]:
        for name, found in curves.items():
            rows, points = [row for row in found if row], []
            for row in rows:
                minutes = row["training"]["seconds"] / 60
                points.append((minutes, value(row, "sign").variance_reduction))
                gains = [gain(row, x) for x in ("sign", "order_sign", "energy")]
                largest = f"{max(deviations([row]), default=0):.1f}"
                held_out = short(row["validation_gain"]) if row["validation_gain"] else "-"
                lines.append(
                    [f"`{name}`", f"{minutes:.3g}", held_out, *gains, largest, warned(row)]
                )
            if rows:
                axes.loglog(*np.array(points, dtype=float).T, "o-", label=name)
                if held := [x["validation_gain"] for x in rows if x["validation_gain"]]:
                    axes.loglog([x for x, _ in points], held, "C0o:", mfc="none", label="held out")
            else:
                lines.append([f"`{name}`"])
        if axes.has_data():
            axes.axhline(printed[0], color="k", ls="--", lw=1, label="as printed in the paper")
        axes.set(xlabel="minutes of training on one core", ylabel=r"gain of $\langle s\rangle$")
    sheet.table(
        ["Settings", "Minutes", "Held out", "Gain of ⟨s⟩", "⟨n s⟩", "E", "Largest σ", "Warnings"],
        lines,
    )


def headline(sheet: Sheet) -> None:
    lines = []
    for lattice, (beta, minutes) in HEADLINES.items():
        lines.append([SHORT[lattice], f"{beta:g}", f"{60 * minutes:.0f} s"])
        for model in ("transformer", "loop"):
            rows = (sheet.rows("headline").get(f"{model}-{SHORT[lattice]}-{k}") for k in SEEDS)
            if gains := sorted(value(x, "sign").variance_reduction or 0 for x in rows if x):
                spread = f"{short(gains[0])} to {short(gains[-1])}"
                lines[-1].append(f"{short(statistics.median(gains))} ({spread})")
    sheet.table(["Cluster", "β", "Training", "Transformer", "Loop network"], lines)


SECTIONS = (paper_preset, headline)
