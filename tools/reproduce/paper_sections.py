"""The parts of the results page that stand beside the paper."""

import numpy as np

from ...analysis.value import with_error
from ...methods.spectra.exact import exact_values
from ...readers.names import make_lattice
from ...reports.curves import LABELS
from ...reports.markers import error_bars
from .paper import ABLATED_ON, REMOVED
from .published import PAPER, SHORT
from .sheet import (
    NOT_RUN,
    Sheet,
    deviations,
    gain,
    short,
    sigma,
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
    """Return the paper's figures: of the variance for the sign and <n s>,
    of the error for the energy.
    """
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
        of_model = [row for name, row in rows.items() if name.startswith(model)]
        summary.append(
            [model]
            + (
                [
                    len(of_model),
                    short(of_model[0]["results"][0]["samples"]),
                    f"{max(row['training']['seconds'] for row in of_model):.0f} s",
                    " / ".join(map(short, np.min(ratios[model], 0))),
                    f"{max(deviations(of_model), default=0):.1f}",
                    sum(len(row["results"][0]["warnings"]) for row in of_model),
                ]
                if of_model
                else []
            )
        )
    sheet.table(
        [
            "Model",
            "Rows",
            "Samples in each",
            "Longest training",
            "Least ratio to the paper's figures",
            "Largest σ",
            "Warnings",
        ],
        summary,
    )
    for lattice in PAPER:
        _curves(sheet, rows, lattice)


def _curves(sheet: Sheet, rows: dict[str, Row], lattice: str) -> None:
    with sheet.figure(
        SHORT[lattice], f"The sign and the energy of the {SHORT[lattice]}", 2
    ) as panels:
        for axes, name in zip(panels, ("sign", "energy"), strict=True):
            betas = list(PAPER[lattice])
            grid = np.linspace(betas[0], betas[-1], 50)
            step = (betas[1] - betas[0]) / 7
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


def log_weights(sheet: Sheet) -> None:
    with sheet.figure("log_weights", "log q against the log of the weight", 2) as panels:
        for row in sheet.rows("log_weights").values():
            order = np.array(row["order"])
            odd = np.array(row["parity"]) == 1
            targets = {
                r"$\ln |W|$": np.array(row["log_weight"]),
                r"$\ln n|W|$": row["log_weight"] + np.log(order.clip(1)),
            }
            for axes, log_q, (label, target) in zip(
                panels, np.array(row["log_q"]), targets.items(), strict=True
            ):
                for name, in_sector in (("even", ~odd), ("odd", odd)):
                    spread = np.std((log_q - target)[in_sector])
                    axes.plot(
                        target[in_sector],
                        log_q[in_sector],
                        ".",
                        ms=3,
                        label=f"{name}, scatter {spread:.3f}",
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
    lines = []
    for name, parts in REMOVED.items():
        flags = " ".join("--no-" + part.replace("_", "-") for part in parts)
        lines.append([f"`{flags}`" if flags else "The default"])
        for prefix in ABLATED_ON:
            if row := sheet.rows("ablations").get(prefix + name):
                lines[-1] += [gain(row, "sign"), sigma(value(row, "sign")), warned(row)]
            else:
                lines[-1] += [NOT_RUN, "", ""]
    titles = [f"Gain on the {SHORT[x]}, β = {beta:g}" for x, beta in ABLATED_ON.values()]
    sheet.table(["Flags", *(y for x in titles for y in (x, "σ", "Warnings"))], lines)


SECTIONS = (tables, log_weights, mixing, bias, ablations)
