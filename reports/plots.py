"""A report as a figure."""

import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import SettingError
from ..storage import files
from .curves import ExactAt, curve_names, curve_panel, point_panel
from .fit_panels import chi_square_panel, measured_panel, residual_panel
from .maps import correlation_map, structure_factor_map
from .report import Report


def figure_of(report: Report, exact_at: ExactAt) -> Figure:
    """Draw one panel for each observable. The maps are of the coldest result that resolves them."""
    lattice = report.lattice
    results = sorted(report.results, key=lambda x: (x.beta, x.field))
    painters: list[Callable[[Axes], None]] = []
    for quantity in dict.fromkeys(x.curve.quantity for x in report.comparisons):
        found = [x for x in report.comparisons if x.curve.quantity == quantity]
        painters += [partial(x, found=found) for x in (measured_panel, residual_panel)]
        if quantity == "M" and len({x.curve.held for x in found}) > 1:
            painters.append(partial(measured_panel, found=found, reduced=True))
    if (refinement := report.refinement) and refinement.chi_square_map:
        painters.append(partial(chi_square_panel, found=refinement))
    names = curve_names(lattice, results)
    if (
        refinement
        or len(report.comparisons) > 1
        or (report.comparisons and len({x.field for x in results}) > 1)
    ):
        names = []  # The fields of the grid would only crowd them.
    if names and len(results) == 1:
        names = []
        painters.append(partial(point_panel, lattice=lattice, result=results[0]))
    painters += [
        partial(
            curve_panel,
            lattice=lattice,
            results=results,
            name=x,
            alone=names == ["sign", "energy"],
            exact_at=exact_at,
        )
        for x in names
    ]
    for name, painter in (
        ("structure_factor", structure_factor_map),
        ("correlation", correlation_map),
    ):
        if known := [
            x for x in results if getattr(x, name) and getattr(x, name)[0].mean is not None
        ]:
            painters.append(partial(painter, lattice=lattice, result=known[-1]))
    if not painters:
        raise SettingError("There is nothing to plot. Give a temperature.")
    columns = 2 if len(painters) in (2, 4) or (not names and len(painters) != 3) else 3
    rows = math.ceil(len(painters) / columns)
    figure = Figure(figsize=(4.6 * columns, 4.0 * rows), layout="constrained")
    for number, paint in enumerate(painters, 1):
        paint(figure.add_subplot(rows, columns, number))
    # The last run's couplings are not the refined ones, which may even be withheld.
    words = (x for x in lattice.name.split(" ") if x.partition("=")[0] not in report.refined)
    name = "".join(c if c.isprintable() else "?" for c in " ".join(words))
    title = name
    if (methods := sorted({x.method for x in results})) != ["qmc"]:
        title += f", method: {' and '.join(methods)}"
    elif report.model:
        title += f", with the {report.model} network"
    elif any(x.estimator == "loopwise" for x in results):
        title += ", with the loop-wise estimator"
    if report.comparison and report.comparison.g:
        title += f", g = {report.comparison.g}"
    alerts = refinement.warnings if refinement else [x for y in results for x in y.warnings]
    if codes := sorted({alert.code for alert in alerts}):
        title += f"\nwarnings: {', '.join(codes)}"
    figure.suptitle(title, parse_math=False)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=110)
    files.write_bytes(path, buffer.getvalue())
