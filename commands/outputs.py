"""The files that the flags of an estimate ask for."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from ..errors import SettingError, UserError
from ..reports.csv_file import save_csv
from ..reports.report import Report
from ..reports.result_file import load_report, save_report
from ..storage import files

log = logging.getLogger("ncv_torch")
PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
Name = str | PathLike[str]


@dataclass(frozen=True)
class Outputs:
    json: Name | None
    csv: Name | None
    plot: Name | None
    refines: bool = False
    compares: bool = False

    def _beside(self, suffix: str) -> Path | None:
        """Name a further file after the first of the others."""
        paths = [Path(x) for x in (self.json, self.csv, self.plot) if x]
        return next((x.with_suffix(suffix) for x in paths if x.is_file() or not x.exists()), None)

    @property
    def magnet(self) -> Path | None:
        return self._beside(".refined.toml") if self.refines else None

    @property
    def curves(self) -> Path | None:
        return self._beside(".curves.csv") if self.compares else None

    def check(self, inputs: Iterable[Name]) -> None:
        if self.plot is not None and Path(self.plot).suffix.lower() not in PLOT_FORMATS:
            raise SettingError(f"--plot {self.plot} must end in one of {', '.join(PLOT_FORMATS)}.")
        taken = {Path(path).resolve() for path in inputs}
        for path in (
            Path(x)
            for x in (self.json, self.csv, self.plot, self.magnet, self.curves)
            if x is not None
        ):
            if path.resolve() in taken:
                raise SettingError(
                    f"{path} is an input, or another output, of this command. Choose another name."
                )
            taken.add(path.resolve())
            files.check_writable(path)

    def write(self, report: Report) -> None:
        """Write the outputs.

        An interrupted report never replaces a file that may hold a finished one.
        """
        for name, save in ((self.json, save_report), (self.csv, save_csv), (self.plot, _save_plot)):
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
    from .drawing import save_plot  # matplotlib takes a second to load

    save_plot(report, path)
