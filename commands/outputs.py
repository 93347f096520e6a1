"""The files that the flags of an estimate ask for."""

import logging
from os import PathLike
from pathlib import Path

from ..errors import SettingError, UserError
from ..reports.csv_file import save_csv
from ..reports.report import Report
from ..reports.result_file import load_report, save_report
from ..storage import files, run_folder
from .settings import MeasureSettings

log = logging.getLogger("ncv_torch")
PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check(settings: MeasureSettings) -> None:
    paths = [
        Path(path) for path in (settings.json, settings.csv, settings.plot) if path is not None
    ]
    if settings.plot is not None and Path(settings.plot).suffix.lower() not in PLOT_FORMATS:
        raise SettingError(f"--plot {settings.plot} must end in one of {', '.join(PLOT_FORMATS)}.")
    inputs = [Path(path) for path in (*settings.many("data"), *settings.many("merge"))]
    inputs += [
        Path(x) for x in (settings.lattice, *settings.many("measured")) if isinstance(x, str | Path)
    ]
    if settings.run:
        run = Path(settings.run)
        inputs += [run, *((run if run.is_dir() else run.parent) / x for x in run_folder.FILES)]
    taken = {path.resolve() for path in inputs}
    for path in paths:
        if path.resolve() in taken:
            raise SettingError(
                f"{path} is an input, or another output, of this command. Choose another name."
            )
        taken.add(path.resolve())
        files.check_writable(path)


def write(report: Report, settings: MeasureSettings) -> None:
    """An interrupted report never replaces a file that may hold a finished one."""
    writers = [(settings.json, save_report), (settings.csv, save_csv), (settings.plot, _save_plot)]
    for name, save in writers:
        if not name:
            continue
        path = Path(name)
        partial = path.with_name(f"{path.stem}.partial{path.suffix}")
        if report.interrupted and path.is_file() and not _is_interrupted(path):
            save(report, partial)
            log.warning("%s is kept as it was. The results so far are in %s.", path, partial)
            continue
        save(report, path)
        if not report.interrupted and _is_interrupted(partial):
            partial.unlink()


def _is_interrupted(path: Path) -> bool:
    try:
        return path.is_file() and load_report(path).interrupted
    except UserError:
        return False


def _save_plot(report: Report, path: str | PathLike[str]) -> None:
    from ..reports.plots import save_plot  # matplotlib takes a second to load

    save_plot(report, path)
