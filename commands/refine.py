"""From the flags of a refinement to what it works on, and to the refined magnet file."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ..errors import LatticeError, SettingError
from ..fitting.parameters import Parameters
from ..fitting.plan import Plan
from ..magnets.lattice import Lattice
from ..magnets.tori import Tori
from ..methods.bulk.reduction import reduced
from ..methods.context import Context
from ..methods.interface import Method
from ..methods.series.method import Series
from ..methods.series.network import Network
from ..readers.curve import Curve
from ..readers.magnet_rewriting import named_couplings, rewritten
from ..readers.text import nearest
from ..reports.fit_text import refined_value
from ..reports.report import Report
from ..storage import files
from .measured import options_of
from .settings.estimate import MeasureSettings
from .subject import state_crystal, state_lattice

Changes = Mapping[str, float]
# log2 of the states of a torus that stands in for a crystal in the search: isotropic, and not.
STAND_IN_BITS = (12.1, 7.1)


@contextmanager
def _read_before() -> Iterator[None]:
    """The file's notices were given at its first reading."""
    log = logging.getLogger("ncv_torch")
    before, log.disabled = log.disabled, True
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


def plan_of(
    settings: MeasureSettings,
    lattice: Lattice,
    curves: Sequence[Curve],
    method: Callable[[str, Changes, Context], Method],
) -> Plan:
    start, bounds = start_of(settings), _bounds(settings.many("bounds"), settings.many("refine"))
    magnet = _read_before()(lambda x: state_lattice(settings, None, x) if x else lattice)

    def stand_in() -> Parameters | None:
        torus = _stand_in(settings, start, STAND_IN_BITS[bool(parameters.lattice.anisotropy)])
        return torus and Parameters(torus, start, bounds)

    @_read_before()
    def network(changes: Changes, edges: int) -> Network:
        if settings.is_bulk and (crystal := reduced(state_crystal(settings, changes))).cell:
            return Network.of_crystal(crystal, edges)
        return Network.of_lattice(magnet(changes), edges)

    parameters, name = Parameters(magnet, start, bounds), settings.method_name
    has_series = name == Series.name or (name == "auto" and settings.is_bulk)
    has_series &= bool(parameters.kelvin.any()) and not parameters.lattice.anisotropy
    has_series &= len(set(lattice.halves)) == 1
    return Plan(
        parameters,
        curves,
        options_of(settings),
        _read_before()(partial(method, name)),
        settings.wanted,
        settings.method_name in ("auto", "exact") and not settings.is_bulk,
        settings.is_bulk,
        stand_in,
        (network, _read_before()(partial(method, Series.name))) if has_series else None,
        name == Series.name,
    )


def _stand_in(
    settings: MeasureSettings, start: Changes, bits: float
) -> Callable[[Changes], Lattice] | None:
    """A small torus of the same crystal, if there is one."""
    crystal = _read_before()(lambda changes: reduced(state_crystal(settings, changes)))
    size = max(map(abs, start.values())) or 1.0
    try:
        first = crystal({name: x or 0.3 * size for name, x in start.items()})
    except LatticeError:  # a molecule, or open boundaries
        return None
    most = int(bits / sum(math.log2(k + 1) for k in first.halves))
    if not first.cell:
        return (lambda changes: crystal(changes).repeated((1,))) if most else None
    if most < 2 ** len(first.cell):
        return None
    tori = Tori(first)
    options = [tori.compact(cells) for cells in range(most // 2 + 1, most + 1)]
    # An odd number of spins 1/2 would have a Curie tail that the crystal lacks.
    best = min(tori.rated(options, most), key=lambda x: x.cells * sum(first.halves) % 2)
    return lambda changes: crystal(changes).torus(best.periods, first.name, notices=False)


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
    """`changes` are those of --set."""
    refinement = report.refinement
    assert refinement is not None
    best = refinement.minima[0]
    g = best.g if "g" in refinement.values and "g" not in best.couplings else None
    lines = [f"{source.name}, refined to a reduced chi^2 of {refinement.reduced_chi_square:.3g}."]
    lines += [f"{name} = {refined_value(refinement, name)}" for name in refinement.values]
    lines += [f"WARNING {x.code}: {x.message}" for x in refinement.warnings]
    text = rewritten(source, {**changes, **best.couplings}, g, "\n".join(lines), path.parent)
    files.write_bytes(path, text.encode())
