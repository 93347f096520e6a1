"""What --measured makes of an estimate."""

import itertools
import logging
from dataclasses import replace

from ..analysis.comparison import compare_curve, grid_for
from ..errors import LimitError, SettingError
from ..lattices.curve import Curve
from ..lattices.lattice import Lattice
from ..lattices.problem import Problem
from ..lattices.units import MOLAR_TWINS
from ..reports.report import Report
from ..samplers.sizes import check_size, slots_of
from .subject import Subject

log = logging.getLogger("ncv_torch")


def _in_limits(problem: Problem) -> bool:
    try:
        check_size(problem.lattice, problem.beta)
        return slots_of(problem) > 0
    except LimitError:
        return False


def subject_for(
    curve: Curve, lattice: Lattice, betas: tuple[float, ...], fields: tuple[float, ...]
) -> Subject:
    """The problems that cover the curve. `betas` and `fields` are those of the flags."""
    if lattice.laboratory is None:
        raise SettingError(
            f'--measured needs a magnet file with a unit, such as unit = "K". '
            f"{lattice.name} has none."
        )
    grid = grid_for(curve)
    if curve.quantity == "M":
        betas = betas or ((1 / curve.held,) if curve.held else ())
        if len(betas) != 1 or fields:
            raise SettingError(
                f"{curve.name} is M(B), which needs one --temperature and no --field."
            )
        return Subject(
            lattice,
            betas,
            fields=tuple(
                dict.fromkeys(
                    itertools.takewhile(
                        lambda x: not x or _in_limits(Problem(lattice, betas[0], x)), grid
                    )
                )
            ),
            curve=curve,
        )
    if betas or len(fields) > 1 or (fields and curve.quantity != "C"):
        raise SettingError(
            f"{curve.name} sets the temperatures, and only C takes a --field. Leave them out."
        )
    if curve.quantity == "C":
        fields = fields or (round(curve.held or 0.0, 3),)
    elif curve.held:
        log.warning(
            "%s was taken in %.3g T, and is compared with chi in no field.", curve.name, curve.held
        )
    within = [1 / x for x in grid if _in_limits(Problem(lattice, 1 / x, *fields))]
    return Subject(lattice, tuple(within) or (1 / grid[0],), fields=fields or (0.0,), curve=curve)


def compared(report: Report, curve: Curve) -> Report:
    assert report.lattice.laboratory is not None
    grid = [x.field if curve.quantity == "M" else 1 / x.beta for x in report.results]
    found = [x[MOLAR_TWINS[curve.observable]] for x in report.results]
    return replace(
        report, comparison=compare_curve(curve, grid, found, report.lattice.laboratory.g)
    )
