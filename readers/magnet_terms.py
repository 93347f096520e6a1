"""The numbers and tensors of a magnet file, whose entries may be named."""

import re
from collections.abc import Mapping

import numpy as np

from ..errors import LatticeError
from ..magnets.anisotropy import IDENTITY, Array, cleaned, cross_matrix
from .magnet_sites import multiplet_of
from .text import NUMBER, is_number, nearest
from .toml_tables import Table

FACTOR = rf"{NUMBER.pattern.removeprefix('[+-]?')}(?:/[0-9.]+)?"
TERM = re.compile(
    rf"\s*(?P<sign>[+-]?)\s*(?:(?P<factor>{FACTOR})\s*\*\s*)?(?P<name>[^\s*/+-]+)"
    rf"\s*(?:(?P<by>[*/])\s*(?P<after>{FACTOR}))?\s*",
    re.IGNORECASE,
)


class Names:
    """The names under [couplings], with the `changes` of --set. It notes which are used."""

    def __init__(self, top: Table, changes: Mapping[str, float]) -> None:
        table = top.table("couplings")
        named = {name: table.number(name, value) for name, value in table.values.items()}
        for name in changes.keys() - named.keys():
            raise LatticeError(
                f"--set {name}: {top.name} has no such name under [couplings]. "
                f"{nearest(name, named)}"
            )
        self.values = named | dict(changes)
        self.used = set[str]()

    def entry(self, table: Table, key: str, given: object) -> float:
        """Read a number, a name, a number times a name, or a sum of those."""
        if (
            not isinstance(given, str)
            or is_number(given)
            or re.fullmatch(r"[-0-9. ]+/[0-9. ]+", given)
        ):
            return table.number(key, given)
        if given in self.values:
            self.used.add(given)
            return self.values[given]
        total = 0.0
        place = 0
        while not place or place < len(given):
            if not (term := TERM.match(given, place)) or (place and not term["sign"]):
                table.refuse(key, f'{given!r} is no number, name or multiple, as in "-0.5*J1".')
            name = term["name"]
            place = term.end()
            if name not in self.values and not is_number(name):
                table.refuse(key, f"[couplings] has no {name}. {nearest(name, self.values)}")
            self.used.add(name)
            after = f"1/{term['after']}" if term["by"] == "/" else term["after"]
            factor = table.number(key, term["factor"] or 1) * table.number(key, after or 1)
            value = self.values[name] if name in self.values else table.number(key, name)
            total += factor * value * (-1 if term["sign"] == "-" else 1)
        return total

    def _row(self, table: Table, key: str, given: object, shapes: str) -> Array:
        if (
            not isinstance(given, list)
            or len(given) != 3
            or any(isinstance(x, list) for x in given)
        ):
            table.refuse(key, f"{key} takes {shapes}, with decimal points.")
        return np.array([self.entry(table, key, x) for x in given])

    def tensor(
        self, table: Table, key: str, shapes: str = "one entry, a diagonal of three, or three rows"
    ) -> Array:
        given = table.values[key.lower()]
        if not isinstance(given, list):
            return self.entry(table, key, given) * IDENTITY
        if len(given) == 3 and all(isinstance(x, list) for x in given):
            return np.array([self._row(table, key, x, shapes) for x in given])
        return np.diag(self._row(table, key, given, shapes))

    def vector(self, table: Table, key: str) -> Array:
        return self._row(table, key, table.values[key], "the three components of a vector")

    def dm(self, bond: Table) -> Array:
        given = bond.values.get("dm", [0, 0, 0])
        return cross_matrix(self._row(bond, "dm", given, "the three components of a vector"))

    def single_ion(self, site: Table) -> Array:
        given = site.values["single_ion"]
        key = "single_ion"
        if not isinstance(given, list) or len(given) == 2:
            d, e = (
                self.entry(site, key, x) for x in (given if isinstance(given, list) else (given, 0))
            )
            return np.diag([e, -e, d])
        tensor = self.tensor(site, key, "D, or [D, E], or a diagonal of three, or three rows")
        if cleaned(tensor - tensor.T, abs(tensor).max()).any():
            site.refuse(key, "single_ion must be a symmetric matrix.")
        return tensor

    def g(self, site: Table) -> Array:
        if "g" not in site.values:
            return multiplet_of(site).g * IDENTITY
        tensor = self.tensor(site, "g")
        if not tensor.any() or (not isinstance(site.values["g"], list) and tensor[0, 0] < 0):
            site.refuse("g", "g must be positive.")
        return tensor
