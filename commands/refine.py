"""From the flags of a refinement to what it works on, and to the refined magnet file."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ..errors import LatticeError, SettingError
from ..fitting.linear import Linear
from ..fitting.parameters import Parameters
from ..fitting.plan import Plan
from ..magnets.lattice import Lattice
from ..methods.context import Context
from ..methods.interface import Method
from ..readers.magnet_file import ALMOST_ZERO
from ..readers.magnet_rewriting import named_couplings, rewritten
from ..readers.text import nearest
from ..reports.fit_text import refined_value
from ..reports.report import Report
from ..storage import files
from .measured import Measured
from .settings.estimate import MeasureSettings
from .subject import state_crystal, state_lattice

Changes = Mapping[str, float]
VALUE = r"[+-]?(?:\d+\.?\d*|\.\d+)"


@contextmanager
def _read_before() -> Iterator[None]:
    """Read a file again in silence, since its notices were given at its first reading."""
    log = logging.getLogger("ncv_torch")
    before = log.disabled
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = before


def start_of(settings: MeasureSettings) -> dict[str, float]:
    """Return the names that --refine frees, with the values that they start from."""
    if not (names := settings.many("refine")):
        return {}
    assert isinstance(settings.lattice, str | os.PathLike)
    path = Path(settings.lattice)
    named = (named_couplings(path) if path.is_file() else {}) | settings.couplings
    for name in (x for x in names if x not in named and x != "g"):
        raise SettingError(
            f"--refine {name}: the magnet file has no such coupling. {nearest(name, named)}"
        )
    if not (start := {name: named[name] for name in names if name in named}):
        raise SettingError("--refine needs a coupling. g is fitted unless --fix-g holds it.")
    return start


@_read_before()
def plan_of(
    settings: MeasureSettings,
    lattice: Lattice,
    measured: Measured,
    method: Callable[[Context], Method],
) -> Plan:
    """Read the magnet at a few couplings. The plan then needs neither its file nor a flag."""
    start = start_of(settings)
    bounds = _bounds(settings.many("bounds"), settings.many("refine"))
    parameters = Parameters(
        lambda x: state_lattice(settings, None, x) if x else lattice, start, bounds
    )
    parameters.check_names()
    cell = None
    if start or settings.is_bulk:
        with suppress(LatticeError):  # A molecule has no cell, and an open cluster no use for one.
            cell = Linear(lambda x: state_crystal(settings, x), start)
    options = replace(measured.options, known=_known(settings.many("known"), [*start, "g"]))
    return Plan(
        parameters,
        cell,
        measured.curves,
        options,
        method,
        settings.method_name,
        settings.wanted,
        settings.is_bulk,
    )


@_read_before()
def refined_lattice(settings: MeasureSettings, values: Changes) -> Lattice:
    """Return the magnet as its file describes it with these values. None may drop its bonds."""
    return state_lattice(settings, None, {name: x or ALMOST_ZERO for name, x in values.items()})


def _known(given: Sequence[str], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    found = {}
    for item in given:
        name, _, text = (part.strip() for part in item.partition("="))
        error = 0.0
        if match := re.fullmatch(rf"({VALUE})\((\d+)\)", text):
            value = float(match[1])
            error = int(match[2]) * 0.1 ** len(match[1].partition(".")[2])
        else:
            with suppress(ValueError):
                value, error = map(float, re.split(r"\+/?-|±", text))
        if not (0 < error < 1e12 and abs(value) < 1e12):
            raise SettingError(f"--known {item} is not NAME=VALUE+-ERROR, as in g=2.15+-0.03.")
        if name not in names:
            raise SettingError(f"--known {item}: {name} is not refined. {nearest(name, names)}")
        found[name] = value, error
    return found


def _bounds(given: Sequence[str], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    found = {}
    for item in given:
        name, _, span = (part.strip() for part in item.partition("="))
        low, colon, high = span.partition(":")
        try:
            found[name] = float(low or "-inf"), float(high or "inf")
        except ValueError:
            colon = ""
        if not colon or not found[name][0] < found[name][1]:
            raise SettingError(f"--bounds {item} is not NAME=LOW:HIGH, as in J2=0:50 or J1=:0.")
        if name == "g" and name not in names:
            raise SettingError(f"--bounds {item}: name g under [couplings], and refine it.")
        if name not in names:
            raise SettingError(f"--bounds {item}: {name} is not refined. {nearest(name, names)}")
    return found


def save_magnet(source: Path, changes: Changes, report: Report, path: Path) -> None:
    """Write the magnet file with its refined values. `changes` are those of --set."""
    refinement = report.refinement
    assert refinement is not None
    best = refinement.minima[0]
    g = best.g if "g" in refinement.values and "g" not in best.couplings else None
    lines = [f"{source.name}, refined to a reduced chi^2 of {refinement.reduced_chi_square:.3g}."]
    lines += [f"{name} = {refined_value(refinement, name)}" for name in refinement.values]
    lines += [f"WARNING {x.code}: {x.message}" for x in refinement.warnings]
    text = rewritten(source, {**changes, **best.couplings}, g, "\n".join(lines), path.parent)
    files.write_bytes(path, text.encode())
