"""The parts of the results page about the paper's own settings, and the README's gains."""

import statistics

import numpy as np

from .preset import BETA, HEADLINES, PAPER_MINUTES, SEEDS
from .published import PAPER, SHORT, TRIANGLE
from .sheet import Sheet, deviations, gain, short, value, warned


def paper_preset(sheet: Sheet) -> None:
    rows = [row for x in PAPER_MINUTES if (row := sheet.rows("paper_preset").get(f"paper-{x}"))]
    lines: list[list[object]] = []
    points = []
    for row in rows:
        minutes = row["training"]["seconds"] / 60
        sign = value(row, "sign")
        points.append((minutes, sign.paper_gain, row["true_gain"], sign.variance_reduction))
        gains = [short(value(row, x).paper_gain or 0) for x in ("sign", "order_sign")]
        largest = f"{max(deviations([row]), default=0):.1f}"
        steps = row["training"]["steps"]
        gains += [gain(row, "sign"), short(row["true_gain"]), f"{row['rare_share']:.0%}"]
        lines.append([f"{minutes:.3g}", steps, *gains, largest, warned(row)])
    with sheet.figure("paper_preset", "The gain of the sign against the training time", 1) as [
        axes
    ]:
        if rows:
            minutes, plain, true, ours = np.array(points, dtype=float).T
            axes.loglog(minutes, plain, "o-", label="as the paper defines it")
            axes.loglog(minutes, true, "^-", label="over all lengths")
            axes.loglog(minutes, ours, "s-", label="with our allowance for rare strings")
            axes.axhline(PAPER[TRIANGLE][BETA][0], color="k", ls="--", lw=1, label="the paper's")
            axes.set_ylim(bottom=np.nanmin(true) / 100)  # room for the legend
        axes.set(xlabel="minutes of training on one core", ylabel=r"gain of $\langle s\rangle$")
    heads = ["Minutes", "Steps", "⟨s⟩ as in the paper", "⟨n s⟩ as in the paper"]
    heads += ["⟨s⟩ with our allowance", "⟨s⟩ over all lengths", "Share of rare lengths"]
    sheet.table([*heads, "Largest σ", "Warnings"], lines or [["0"]])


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
