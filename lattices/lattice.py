"""A Heisenberg model H = sum_b J_b S_i.S_j of spins 1/2, as a list of bonds."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from .. import limits
from ..errors import LatticeError

Vectors = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Geometry:
    """Where the sites are. It serves S(q) and the plots, and never enters the sampling."""

    positions: Vectors
    cell: Vectors  # primitive vectors
    size: tuple[int, ...]  # cells along each primitive vector
    zones: int = 1  # S(q) repeats after this many reciprocal vectors


@dataclass(frozen=True)
class Lattice:
    """Sites and bonds count from 0, and J > 0 is antiferromagnetic."""

    name: str
    sites: int
    bonds: tuple[tuple[int, int], ...]
    couplings: tuple[float, ...]
    geometry: Geometry | None = None

    def __post_init__(self) -> None:
        limits.check("The number of sites", self.sites, limits.SITES, "Use a smaller lattice.")
        limits.check("The number of bonds", len(self.bonds), limits.BONDS, "Use a smaller lattice.")
        if not self.bonds:
            raise LatticeError(f"{self.name} has no bonds. Use a lattice of two sites or more.")
        if len(self.couplings) != len(self.bonds):
            raise LatticeError(f"{self.name} needs one coupling for each bond.")
        if not all(i != j and 0 <= min(i, j) <= max(i, j) < self.sites for i, j in self.bonds):
            raise LatticeError(f"Each bond of {self.name} must join two of its {self.sites} sites.")
        if len(set(map(frozenset, self.bonds))) < len(self.bonds):
            raise LatticeError(f"{self.name} lists a pair twice. Give it one bond, with the sum.")
        if not all(self.couplings) or not math.isfinite(self.total_coupling):
            raise LatticeError(f"Each coupling of {self.name} must be finite and not zero.")

    @cached_property
    def total_coupling(self) -> float:
        """The sum of |J| over the bonds."""
        return sum(map(abs, self.couplings))

    @cached_property
    def frustrated(self) -> bool:
        """Whether some cycle has an odd number of bonds with J > 0. If none has, the sign is 1."""
        neighbours: list[list[tuple[int, bool]]] = [[] for _ in range(self.sites)]
        for (i, j), coupling in zip(self.bonds, self.couplings, strict=True):
            neighbours[i].append((j, coupling > 0))
            neighbours[j].append((i, coupling > 0))
        side: dict[int, bool] = {}
        for root in range(self.sites):
            pending = [(root, side.get(root, False))]
            while pending:
                site, wanted = pending.pop()
                if site not in side:
                    side[site] = wanted
                    pending += [(other, wanted != flips) for other, flips in neighbours[site]]
                elif side[site] != wanted:
                    return True
        return False

    def same_model(self, other: "Lattice") -> bool:
        """Whether both have the same couplings on the same bonds, in the same order."""
        return (
            self.sites == other.sites
            and self.couplings == other.couplings
            and list(map(sorted, self.bonds)) == list(map(sorted, other.bonds))
        )

    def to_dict(self) -> dict[str, Any]:
        """The form kept in run folders and result files."""
        return {
            "name": self.name,
            "sites": self.sites,
            "bonds": len(self.bonds),
            "pairs": [list(bond) for bond in self.bonds],
            "couplings": list(self.couplings),
            "geometry": asdict(self.geometry) if self.geometry else None,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Lattice":
        """The inverse of `to_dict`."""
        geometry = None
        if shape := stored["geometry"]:
            positions, cell = (tuple(map(tuple, shape[key])) for key in ("positions", "cell"))
            geometry = Geometry(positions, cell, tuple(shape["size"]), shape["zones"])
        bonds = tuple((int(i), int(j)) for i, j in stored["pairs"])
        couplings = tuple(map(float, stored["couplings"]))
        return cls(str(stored["name"]), int(stored["sites"]), bonds, couplings, geometry)
