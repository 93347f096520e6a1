"""The files that an estimate writes: checked before the run, and written after it."""

import csv
import io
from os import PathLike
from pathlib import Path

from ncv_torch.errors import SettingError
from ncv_torch.workflows import run_folder, storage
from ncv_torch.workflows.result_file import save_report
from ncv_torch.workflows.results import Report
from ncv_torch.workflows.settings import MeasureSettings

PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
NUMBERS = ("mean", "error", "raw_mean", "raw_error", "variance_reduction", "exact")


def check(settings: MeasureSettings) -> None:
    paths = [
        Path(path) for path in (settings.json, settings.csv, settings.plot) if path is not None
    ]
    if settings.plot is not None and Path(settings.plot).suffix.lower() not in PLOT_FORMATS:
        raise SettingError(f"--plot {settings.plot} must end in one of {', '.join(PLOT_FORMATS)}.")
    inputs = [Path(path) for path in (*settings.many("data"), *settings.many("merge"))]
    if isinstance(settings.lattice, str | Path):
        inputs.append(Path(settings.lattice))
    if settings.run:
        names = (
            run_folder.DESCRIPTION,
            run_folder.WEIGHTS,
            run_folder.EXPORT,
            run_folder.CHECKPOINT,
        )
        inputs += [Path(settings.run) / name for name in names]
    taken = {path.resolve() for path in inputs}
    for path in paths:
        if path.resolve() in taken:
            raise SettingError(
                f"{path} is an input, or another output, of this command. Choose another name."
            )
        taken.add(path.resolve())
        storage.check_writable(path)


def write(report: Report, settings: MeasureSettings) -> None:
    if settings.json:
        save_report(report, settings.json)
    if settings.csv:
        save_csv(report, settings.csv)
    if settings.plot:
        from ncv_torch.workflows.plots import save_plot  # matplotlib takes a second to load

        save_plot(report, settings.plot)


def save_csv(report: Report, path: str | PathLike[str]) -> None:
    """Write one row for each estimate. An unknown number is an empty cell."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(
        [
            "lattice",
            "model",
            "beta",
            "temperature",
            "samples",
            "observable",
            "site_i",
            "site_j",
            "qx",
            "qy",
            "qz",
            *NUMBERS,
            "warnings",
        ]
    )
    for result in report.results:
        named = list(result.observables.items())
        named += [
            (name, x) for name in ("correlation", "structure_factor") for x in getattr(result, name)
        ]
        for name, value in named:
            table.writerow(
                [
                    _as_text(report.lattice.name),
                    _as_text(report.model or "none"),
                    result.beta,
                    1 / result.beta,
                    result.samples,
                    name,
                    *(value.sites or (None, None)),
                    *(*(value.q or ()), None, None, None)[:3],
                    *(getattr(value, number) for number in NUMBERS),
                    " ".join(x.code for x in result.warnings),
                ]
            )
    storage.write_bytes(Path(path), text.getvalue().encode(errors="replace"))


def _as_text(cell: str) -> str:
    """A spreadsheet would run a file name that starts like a formula."""
    return "'" + cell if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell
