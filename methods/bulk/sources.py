"""The sources of an infinite crystal. Their first rounds run in this order."""

from .by_mps import ByMps
from .by_series import BySeries
from .large_tori import LargeTori
from .molecule import Molecule
from .small_tori import SmallTori
from .source import Source

SOURCES: list[type[Source]] = [Molecule, BySeries, SmallTori, ByMps, LargeTori]


def named_sources() -> list[str]:
    return [x.name for x in SOURCES if x.is_named]
