"""The parts of the results page that stand beside the paper."""

import numpy as np

from ...analysis.value import with_error
from ...methods.spectra.exact import exact_values
from ...readers.names import make_lattice
from ...reports.curves import LABELS
from ...reports.markers import error_bars
from .paper import ABLATED_ON, REMOVED
from .published import PAPER, SHORT, TRIANGLE
from .sheet import (
    NOT_RUN,
    Sheet,
    correlation,
    deviations,
    gain,
    raw,
    short,
    sigma,
    trained,
    value,
    warned,
)
from .workbench import Row

MODELS = ("transformer", "loop")
SERIES = (
    ("transformer", "raw", "0.6"),
    ("transformer", "transformer", "C0"),
    ("loop", "loop network", "C3"),
)
FIGURES = ("sign", "order_sign", "energy")


def _reductions(row: Row) -> list[float]:
    """The paper's figures: of the variance for the sign and <n s>, of the error for the energy."""
    sign, order_sign, energy = (value(row, name).variance_reduction or 0.0 for name in FIGURES)
    return [sign, order_sign, energy**0.5]


def tables(sheet: Sheet) -> None:
    rows = sheet.rows("tables")
    lines = []
    ratios: dict[str, list[list[float]]] = {model: [] for model in MODELS}
    for lattice, printed in PAPER.items():
        for beta, theirs in printed.items():
            cells = [SHORT[lattice], f"{beta:g}", " / ".join(map(short, theirs))]
            for model in MODELS:
                row = rows.get(f"{model}-{SHORT[lattice]}-{beta:g}")
                cells.append(" / ".join(map(short, _reductions(row))) if row else NOT_RUN)
                ratios[model] += [np.divide(_reductions(row), theirs).tolist()] if row else []
            lines.append(cells)
    sheet.table(["Cluster", "β", "Paper", "Transformer", "Loop network"], lines)
    summary = []
    for model in MODELS:
        own = [row for name, row in rows.items() if name.startswith(model)]
        summary.append(
            [model]
            + (
                [
                    len(own),
                    short(own[0]["results"][0]["samples"]),
                    f"{max(row['training']['seconds'] for row in own):.0f} s",
                    " / ".join(map(short, np.min(ratios[model], 0))),
                    f"{max(deviations(own), default=0):.1f}",
                    sum(len(row["results"][0]["warnings"]) for row in own),
                ]
                if own
                else []
            )
        )
    sheet.table(
        [
            "Model",
            "Rows",
            "Samples a row",
            "Longest training",
            "Least ratio to the paper",
            "Largest σ",
            "Warnings",
        ],
        summary,
    )
    _curves(sheet, rows)
    sheet.text("""
        The three series are set slightly apart in β. A raw energy is left out where the raw sign
        is not resolved. The loop network is nearly exact on these clusters, so that noise in its
        fitted coefficients and a few rare strings set its gain, which scatters between rows.
    """)
    for lattice in PAPER:
        _means(sheet, rows, lattice)


def _curves(sheet: Sheet, rows: dict[str, Row]) -> None:
    with sheet.figure("clusters", "Sign and energy against beta", 2, 2) as panels:
        cases = [(lattice, name) for lattice in PAPER for name in ("sign", "energy")]
        for axes, (lattice, name) in zip(panels, cases, strict=True):
            betas = list(PAPER[lattice])
            grid, step = np.linspace(betas[0], betas[-1], 50), (betas[1] - betas[0]) / 7
            exact = [getattr(exact_values(make_lattice(lattice), beta), name) for beta in grid]
            axes.plot(grid, exact, "k", lw=1, label="exact")
            for shift, (model, label, colour) in enumerate(SERIES, -1):
                names = {beta: f"{model}-{SHORT[lattice]}-{beta:g}" for beta in betas}
                found = {
                    beta + shift * step: value(rows[x], name)
                    for beta, x in names.items()
                    if x in rows
                }
                error_bars(axes, list(found), list(found.values()), label, colour)
            axes.set(
                title=SHORT[lattice],
                xlabel=r"$\beta$",
                ylabel=LABELS[name],
                yscale="log" if name == "sign" else "linear",
            )


def _means(sheet: Sheet, rows: dict[str, Row], lattice: str) -> None:
    sheet.text(f"### Means on the {SHORT[lattice]}")
    for name, title in zip(FIGURES, ("⟨s⟩", "⟨n s⟩", "E"), strict=True):
        lines = []
        for beta in PAPER[lattice]:
            cells = [f"{beta:g}", f"{getattr(exact_values(make_lattice(lattice), beta), name):.9g}"]
            for model in MODELS:
                width = 4 if model == "transformer" else 3
                if (row := rows.get(f"{model}-{SHORT[lattice]}-{beta:g}")) is None:
                    cells += [NOT_RUN, *[""] * (width - 1)]
                    continue
                found = value(row, name)
                extra = (
                    with_error(found.uncorrected_mean, found.error)
                    if name == "energy"
                    else correlation(found)
                )
                cells += [raw(found), str(found), extra, sigma(found)][-width:]
            lines.append(cells)
        extra = "without bias correction" if name == "energy" else "ρ"
        sheet.table(
            ["β", f"{title} exact", "Raw", "Transformer", extra, "σ", "Loop network", extra, "σ"],
            lines,
        )


def log_weights(sheet: Sheet) -> None:
    with sheet.figure("log_weights", "log q against the log of the weight", 2) as panels:
        for row in sheet.rows("log_weights").values():
            order, odd = np.array(row["order"]), np.array(row["parity"]) == 1
            targets = {
                r"$\ln |W|$": np.array(row["log_weight"]),
                r"$\ln n|W|$": row["log_weight"] + np.log(order.clip(1)),
            }
            for axes, log_q, (label, target) in zip(
                panels, np.array(row["log_q"]), targets.items(), strict=True
            ):
                for name, own in (("even", ~odd), ("odd", odd)):
                    spread = np.std((log_q - target)[own])
                    axes.plot(
                        target[own], log_q[own], ".", ms=3, label=f"{name}, scatter {spread:.3f}"
                    )
                axes.set(xlabel=label, ylabel=r"$\ln q$")


def mixing(sheet: Sheet) -> None:
    rows = sorted(sheet.rows("mixing").values(), key=lambda row: row["cutoff"])
    lines: list[list[object]] = [
        ["Paper", "10%", "75%", "59%", "within a sweep", "within about 10 sweeps"]
    ]
    for row in rows:
        shares = (row["share"]["twist"], row["acceptance"]["twist"], row["overall_acceptance"])
        lags = (
            next(
                (
                    k
                    for k, c in enumerate(row[name]["function"])
                    if max(map(abs, row[name]["function"][k : k + 3])) < 3e-3
                ),
                "21 or later",
            )
            for name in ("sign", "energy")
        )
        lines.append(
            [
                f"M = {row['cutoff']}",
                *(f"{x:.1%}" for x in shares),
                *(f"at sweep {lag}" for lag in lags),
            ]
        )
    sheet.table(
        [
            "",
            "Twists among proposals",
            "Twists accepted",
            "All accepted",
            "Sign decorrelates",
            "Energy decorrelates",
        ],
        lines if rows else [*lines, ["Ours"]],
    )
    with sheet.figure("mixing", "Autocorrelation functions", 2) as panels:
        for axes, name in zip(panels, ("sign", "energy"), strict=True):
            for row in rows:
                axes.semilogy(
                    np.abs(row[name]["function"]).clip(1e-5), ".-", label=f"M = {row['cutoff']}"
                )
            axes.set(title=name, xlabel="sweeps", ylabel="|autocorrelation|")
    sheet.text("""
        We count as decorrelated a correlation that stays below 0.003 in size. The energy's is
        negative after one sweep and then swings about zero, so its integrated time is no more
        than that of independent samples, although its size takes several sweeps to fade.

        **The twist statistics differ from the paper's, and agree with the authors' program.**
        Their `rsse_update_loops_cursor_optimized_v3_twist_stats.f90` (Joe-Nor/NCV_for_QMC at
        ff6ad09), given this lattice as `3 -3 3.0 2.0`, prints 18.5%, 87% and 72.5% at M = 98.
        With the input that its repository ships, `3 3 3.0 3.0`, it prints 10.5%, 77% and 58% at
        M = 80. That input is the SU(3) model on the 3×3 square lattice, so the appendix most
        likely quotes such a run.
    """)


def bias(sheet: Sheet) -> None:
    rows = sorted(sheet.rows("bias").values(), key=lambda row: row["samples"])
    series = [
        ("⟨s⟩, raw", "sign", "raw_mean"),
        ("⟨s⟩", "sign", "mean"),
        ("⟨n s⟩", "order_sign", "mean"),
        ("E, plain ratio", "energy", "uncorrected_mean"),
        ("E, bias-corrected", "energy", "mean"),
    ]
    lines = []
    for row in rows:
        for title, name, field in series:
            means = np.array([x for x in row[name][field] if x is not None])
            exact = row[name]["exact"]
            error = means.std(ddof=1) / len(means) ** 0.5
            lines.append(
                [
                    title,
                    len(means),
                    short(row["samples"]),
                    with_error(means.mean(), error),
                    f"{means.std(ddof=1):.2g}",
                    f"{exact:.8g}",
                    f"{(means.mean() - exact) / error:+.1f}",
                ]
            )
    sheet.table(
        ["Estimate", "Data sets", "Samples each", "Mean", "Spread", "Exact", "σ"],
        lines or [["All"]],
    )
    with sheet.figure("bias", "Estimates of independent data sets", 3) as panels:
        for row in rows[-1:]:
            for axes, name in zip(panels, FIGURES, strict=True):
                axes.hist([x for x in row[name]["mean"] if x is not None], 30, label="data sets")
                axes.axvline(row[name]["exact"], color="k", lw=1, label="exact")
                axes.set(xlabel=LABELS.get(name, r"$\langle n\,s\rangle$"))
                axes.locator_params(axis="x", nbins=4)


def ablations(sheet: Sheet) -> None:
    rows = sheet.rows("ablations")
    for prefix, (lattice, beta) in ABLATED_ON.items():
        lines = []
        for name, parts in REMOVED.items():
            flags = " ".join("--no-" + part.replace("_", "-") for part in parts)
            cells = [f"`{flags}`" if flags else "none"]
            if row := rows.get(prefix + name):
                cells += [trained(row), *(gain(row, figure) for figure in FIGURES)]
                cells += [sigma(value(row, "sign")), warned(row)]
            lines.append(cells)
        title = f"Flags, {SHORT[lattice]} at β = {beta:g}"
        sheet.table([title, "Training", "⟨s⟩", "⟨n s⟩", "E", "σ of ⟨s⟩", "Warnings"], lines)
    sheet.text("The residual head against β, with the training of the 21 rows:")
    series = {
        "with the head": (sheet.rows("tables"), "transformer-triangle"),
        "without": (rows, "headless"),
    }
    with sheet.figure("residual_head", "Error reduction on the triangle", 2) as panels:
        for axes, name in zip(panels, ("sign", "energy"), strict=True):
            for label, (stored, prefix) in series.items():
                found = {
                    beta: (value(row, name).variance_reduction or 0.0) ** 0.5
                    for beta in PAPER[TRIANGLE]
                    if (row := stored.get(f"{prefix}-{beta:g}"))
                }
                if found:
                    axes.semilogy(list(found), list(found.values()), "o-", label=label)
            if axes.has_data():
                printed = [
                    x[0] ** 0.5 if name == "sign" else x[2] for x in PAPER[TRIANGLE].values()
                ]
                axes.semilogy(list(PAPER[TRIANGLE]), printed, "k--", label="the paper, with it")
            axes.set(title=name, xlabel=r"$\beta$", ylabel="raw error / improved error")


def transformer(sheet: Sheet) -> None:
    rows = sheet.rows("transformer")
    lines = []
    for name in ("3x3-1", "3x3-3", "triangle-10"):
        cells = name.split("-")
        if row := rows.get(name):
            sign = value(row, "sign")
            cells += [trained(row), short(row["results"][0]["samples"]), correlation(sign)]
            cells += [
                *(gain(row, figure) for figure in FIGURES),
                f"{max(deviations([row])):.1f}",
                warned(row),
            ]
        lines.append(cells)
    sheet.table(
        [
            "Lattice",
            "β",
            "Training",
            "Samples",
            "ρ",
            "Gain of ⟨s⟩",
            "⟨n s⟩",
            "E",
            "Largest σ",
            "Warnings",
        ],
        lines,
    )


SECTIONS = (tables, log_weights, mixing, bias, ablations, transformer)
