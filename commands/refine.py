"""From the flags of a refinement to what it works on, and to the refined magnet file."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import LatticeError, SettingError
from ..fitting.guide import uneven
from ..fitting.rounds import Subject
from ..magnets.lattice import Lattice
from ..magnets.tori import Tori
from ..methods.bulk.reduction import reduced
from ..methods.context import Context
from ..methods.interface import Method
from ..readers.curve import Curve
from ..readers.magnet_rewriting import named_couplings, rewritten
from ..readers.text import nearest
from ..reports.report import Report
from ..storage import files
from .measured import terms_of
from .settings.estimate import MeasureSettings
from .subject import state_crystal, state_lattice

Changes = Mapping[str, float]
# log2 of the states: of a magnet that is its own guide, and of a torus that stands in for a larger.
OWN_GUIDE_BITS, STAND_IN_BITS = 20.1, 16.1
TENSOR_GUIDE_BITS = 7.1  # of either, with anisotropy


@contextmanager
def _read_before() -> Iterator[None]:
    """The file's notices were given at its first reading."""
    log = logging.getLogger("ncv_torch")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def subject_of(
    settings: MeasureSettings,
    lattice: Lattice,
    curves: Sequence[Curve],
    method: Callable[[Changes, Context], Method],
) -> Subject:
    assert isinstance(settings.lattice, str | os.PathLike)
    named = named_couplings(Path(settings.lattice)) | settings.couplings
    names = settings.many("refine")
    magnet = _read_before()(lambda changes: state_lattice(settings, None, changes))
    start = {}
    for name in names:
        if name not in named and name != "g":
            raise SettingError(
                f"--refine {name}: the magnet file has no such coupling. {nearest(name, named)}"
            )
        moved = magnet({name: 1.7 + abs(named[name])}) if name in named else lattice
        if not moved.same_model(lattice):
            start[name] = named[name]
        elif name != "g" and moved.laboratory == lattice.laboratory:
            raise SettingError(f"--refine {name}: no bond uses it, so no data can fix it.")
    if not start:
        raise SettingError("--refine needs a coupling. g is fitted unless --fix-g holds it.")
    at = dict(zip(start, uneven(np.array(list(start.values())))[0].tolist(), strict=True))
    anisotropy, terms = magnet(at).anisotropy, terms_of(settings)
    if anisotropy and anisotropy.g:  # whose entries are refined by their names
        terms = replace(terms, fix_g=True)
    own, stand_in = (TENSOR_GUIDE_BITS,) * 2 if anisotropy else (OWN_GUIDE_BITS, STAND_IN_BITS)
    is_small = not settings.is_bulk and lattice.bits <= own
    small = magnet if is_small else _stand_in(settings, start, stand_in)
    bounds = _bounds(settings.many("bounds"), names)
    return Subject(
        start,
        bounds,
        magnet,
        _read_before()(method),
        small,
        curves,
        terms,
        settings.wanted,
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
        if name not in names:
            raise SettingError(f"--bounds {item}: {name} is not refined. {nearest(name, names)}")
    return found


def save_magnet(source: Path, changes: Changes, report: Report, path: Path) -> None:
    """`changes` are those of --set."""
    refinement, anisotropy = report.refinement, report.lattice.anisotropy
    assert refinement is not None
    best = refinement.minima[0]
    g = None if anisotropy and anisotropy.g else best.g
    lines = [f"{source.name}, refined to a reduced chi^2 of {refinement.reduced_chi_square:.3g}."]
    lines += [
        f"{name} = {x if x.mean is not None else 'not fixed'}"
        for name, x in refinement.values.items()
    ]
    lines += [f"WARNING {x.code}: {x.message}" for x in refinement.warnings]
    text = rewritten(source, {**changes, **best.couplings}, g, "\n".join(lines), path.parent)
    files.write_bytes(path, text.encode())
