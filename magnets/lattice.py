"""A magnet H = sum_b J_b S_i.S_j, perhaps with anisotropy, as a list of bonds."""

import itertools
import math
import operator
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from ..errors import LatticeError
from .anisotropy import IDENTITY, UNSEEN, Anisotropy, Array, square, strength
from .rotated_bonds import Rotated, has_sign, rotated_bonds
from .spin_operators import Complex
from .stevens import COUNT, ion_matrix
from .turns import can_be_satisfied
from .units import Laboratory

Vectors = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Geometry:
    """Where the sites are. It serves S(q) and the plots, and never enters the sampling."""

    positions: Vectors
    cell: Vectors  # primitive vectors; a molecule has none
    size: tuple[int, ...]  # cells along each primitive vector
    zones: int = 1  # S(q) repeats after this many reciprocal vectors
    reciprocal_units: bool = False  # whether q is reported in them, as for a user's own cell
    # Of a tilted torus: its periods in cells, lower triangular with the diagonal `size`.
    periods: tuple[tuple[int, ...], ...] | None = None


@dataclass(frozen=True)
class Lattice:
    """H = sum J S_i.S_j over the `bonds`. Sites count from 0, and J > 0 is antiferromagnetic.

    Lattice("triangle", 3, bonds=[(0, 1), (1, 2), (2, 0)], couplings=[1, 1, 0.5])
    """

    name: str
    sites: int
    bonds: tuple[tuple[int, int], ...]
    couplings: tuple[float, ...]
    geometry: Geometry | None = None
    spins: tuple[float, ...] | None = None  # of each site; None if all are 1/2
    labels: tuple[str, ...] | None = None  # the user's own names of the sites
    laboratory: Laboratory | None = None
    # How a file was understood, line by line, for the head of the output.
    description: tuple[str, ...] = field(default=(), compare=False)
    coupling_names: tuple[str, ...] | None = field(default=None, compare=False)  # of each bond
    anisotropy: Anisotropy | None = None

    def __post_init__(self) -> None:
        remedy = "Use a smaller lattice."
        self._take_any_sequences()
        limits.check("The number of sites", self.sites, limits.SITES, remedy)
        if self.spins is not None:
            spins = tuple(checked_spin(spin, self.name) for spin in self.spins)
            if len(spins) != self.sites:
                raise LatticeError(f"{self.name} has {self.sites} sites, but {len(spins)} spins.")
            object.__setattr__(self, "spins", None if set(spins) == {0.5} else spins)
        limits.check("The sum of 2S over the sites", sum(self.halves), limits.SITES, remedy)
        self._check_anisotropy()
        if not (
            self.bonds or (self.anisotropy and self.anisotropy.single_ion) or self.has_multipoles
        ):
            raise LatticeError(f"{self.name} has no bonds. Use a lattice of two sites or more.")
        if len(self.couplings) != len(self.bonds):
            raise LatticeError(f"{self.name} needs one coupling for each bond.")
        if not all(i != j and 0 <= min(i, j) <= max(i, j) < self.sites for i, j in self.bonds):
            raise LatticeError(f"Each bond of {self.name} must join two of its {self.sites} sites.")
        if len(set(map(frozenset, self.bonds))) < len(self.bonds):
            raise LatticeError(f"{self.name} lists a pair twice. Give it one bond, with the sum.")
        if not all(self.strengths) or not math.isfinite(sum(map(abs, self.strengths))):
            raise LatticeError(f"Each coupling of {self.name} must be finite and not zero.")
        limits.check(
            "The number of bonds, each times 4 S S'", self.half_bonds, limits.BONDS, remedy
        )

    def _check_anisotropy(self) -> None:
        if not (anisotropy := self.anisotropy):
            object.__setattr__(self, "anisotropy", None)
            return
        counts = (
            (anisotropy.exchange, len(self.bonds)),
            (anisotropy.single_ion, self.sites),
            (anisotropy.g, self.sites),
        )
        for tensors, count in (*counts, (anisotropy.multipoles, self.sites)):
            if len(tensors) not in (0, count) or not np.isfinite(tensors).all():
                raise LatticeError(f"{self.name} needs a finite tensor for each bond or site.")

    def _take_any_sequences(self) -> None:
        try:
            bonds = tuple((operator.index(i), operator.index(j)) for i, j in self.bonds)
            couplings = tuple(x if type(x) is int else float(x) for x in self.couplings)
            object.__setattr__(self, "sites", operator.index(self.sites))
        except (TypeError, ValueError) as error:
            raise LatticeError(
                f"{self.name} needs a number of sites, pairs of whole numbers for its bonds, and "
                "numbers for its couplings."
            ) from error
        object.__setattr__(self, "bonds", bonds)
        object.__setattr__(self, "couplings", couplings)
        for name, count in (("labels", self.sites), ("coupling_names", len(bonds))):
            if (texts := getattr(self, name)) is not None:
                if len(texts) != count:
                    raise LatticeError(f"{self.name} needs {count} {name}, and has {len(texts)}.")
                object.__setattr__(self, name, tuple(map(str, texts)))

    @cached_property
    def half_bonds(self) -> int:
        """Return the number of bonds between the spins 1/2 that the sites are made of."""
        return sum(self.halves[i] * self.halves[j] for i, j in self.bonds)

    @cached_property
    def bits(self) -> float:
        """Return log2 of the dimension of its Hilbert space."""
        return sum(count * math.log2(k + 1) for k, count in Counter(self.halves).items())

    @property
    def modulus(self) -> int:
        """Return the modulus within which S^z is conserved, as `Anisotropy` defines it."""
        return self.anisotropy.modulus if self.anisotropy else 0

    @property
    def conserves_moment(self) -> bool:
        """Tell whether the field acts on a conserved total S^z,
        so that it only shifts the levels.
        """
        return not (self.modulus or self.has_own_moment or self.has_static_field)

    @property
    def has_multipoles(self) -> bool:
        """Tell whether it has a static field or Stevens operators of rank 4 or 6."""
        return bool(self.anisotropy and self.anisotropy.multipoles)

    @property
    def has_static_field(self) -> bool:
        return bool(self.anisotropy and self.anisotropy.has_static_field)

    @property
    def moment_ratio(self) -> float:
        """Return g along the direction over the magnet's g,
        if the moment is a multiple of the spin.
        """
        return self.anisotropy.probes[1] if self.anisotropy else 1.0

    @property
    def has_own_moment(self) -> bool:
        """Tell whether the moment is no multiple of the spin,
        so that molar values need their own.
        """
        return bool(self.anisotropy and len(self.anisotropy.probes[0]) > 1)

    @property
    def has_tensors(self) -> bool:
        """Tell whether the chains need more than an isotropic magnet's loops."""
        anisotropy = self.anisotropy
        return bool(
            anisotropy
            and (
                anisotropy.exchange
                or anisotropy.single_ion
                or anisotropy.multipoles
                or self.has_own_moment
            )
        )

    @property
    def is_powder(self) -> bool:
        return bool(self.anisotropy and not self.anisotropy.direction)

    @property
    def undirected(self) -> "Lattice":
        """Return the magnet with no direction, which its strings in no field do not depend on."""
        anisotropy = self.anisotropy
        return (
            replace(self, anisotropy=replace(anisotropy, direction=UNSEEN)) if anisotropy else self
        )

    def aligned(self, probed: bool = True, along_z: bool = False) -> "Lattice":
        """Return the magnet in the spin axes of most symmetry,
        which is more if no spin is `probed`.
        """
        if not (anisotropy := self.anisotropy):
            return self
        anisotropy = anisotropy if probed else replace(anisotropy, direction=UNSEEN)
        frame = anisotropy.best_frame(along_z and any(anisotropy.direction))
        return replace(self, anisotropy=anisotropy.turned(frame))

    @cached_property
    def tensors(self) -> Array:
        """Return the whole tensor [B, 3, 3] of each bond."""
        isotropic = np.multiply.outer(np.array(self.couplings, dtype=float), IDENTITY)
        anisotropy = self.anisotropy
        return (
            isotropic + square(anisotropy.exchange)
            if anisotropy and anisotropy.exchange
            else isotropic
        )

    @cached_property
    def single_ions(self) -> Array:
        """Return the single-ion tensor [N, 3, 3] of each site."""
        anisotropy = self.anisotropy
        return (
            square(anisotropy.single_ion)
            if anisotropy and anisotropy.single_ion
            else np.zeros((self.sites, 3, 3))
        )

    @cached_property
    def multipoles(self) -> Array:
        """Return the row [N, COUNT] of each site."""
        anisotropy = self.anisotropy
        return (
            np.array(anisotropy.multipoles)
            if anisotropy and anisotropy.multipoles
            else np.zeros((self.sites, COUNT))
        )

    @cached_property
    def ion_matrices(self) -> dict[int, Complex]:
        """Return all that H has on each single site in no field,
        for the sites that have anything.
        """
        terms = enumerate(zip(self.halves, self.single_ions, self.multipoles, strict=True))
        return {site: ion_matrix(*x) for site, x in terms if x[1].any() or x[2].any()}

    @cached_property
    def strengths(self) -> tuple[float, ...]:
        """Return each bond's J, or the size of its tensor with the sign of the trace."""
        anisotropy = self.anisotropy
        return (
            tuple(map(strength, self.couplings, anisotropy.exchange))
            if anisotropy and anisotropy.exchange
            else self.couplings
        )

    @cached_property
    def largest_coupling(self) -> float:
        of_ions = [abs(self.single_ions).max()]
        if self.has_multipoles:
            of_ions = [np.linalg.norm(x, 2) / len(x) for x in self.ion_matrices.values()]
        return float(max([*map(abs, self.strengths), *of_ions]))

    def check_for_chains(self) -> None:
        """Refuse a magnet with terms that no Monte Carlo of ours takes."""
        if self.has_multipoles:
            raise LatticeError(
                f"{self.name} has a static field or Stevens operators of rank 4 or 6, which Monte "
                "Carlo cannot take. Use --method exact, lanczos or auto."
            )

    @cached_property
    def rotated(self) -> Rotated:
        """Return its tensors as the chains take them."""
        self.check_for_chains()
        shift = self.anisotropy.shift if self.anisotropy else 1.0
        return rotated_bonds(self.bonds, self.tensors, self.single_ions, self.halves, shift)

    @cached_property
    def sectors(self) -> dict[int, int]:
        """Return the dimension of each sector by 2 S^z, from 0 up. Those below mirror them.

        If the moment is not conserved, it has every sector, by the sum of its states' digits.
        """
        sizes = {0: 1}
        for halves in self.halves:
            grown: Counter[int] = Counter()
            for (total, size), step in itertools.product(
                sizes.items(), range(-halves, halves + 1, 2)
            ):
                grown[total + step] += size
            sizes = grown
        if self.conserves_moment:
            return {total: sizes[total] for total in sorted(sizes) if total >= 0}
        by_digits = Counter[int]()
        modulus = self.modulus or 1 + sum(self.halves)
        for total in sorted(sizes):
            by_digits[(total + sum(self.halves)) // 2 % modulus] += sizes[total]
        return dict(by_digits)

    @cached_property
    def halves(self) -> tuple[int, ...]:
        """Return 2S for each site, which is the number of spins 1/2 that it is made of."""
        return tuple(round(2 * spin) for spin in self.spins or (0.5,) * self.sites)

    @cached_property
    def total_coupling(self) -> float:
        """Return the sum of |J| over the bonds between those spins 1/2."""
        if self.has_tensors:
            return self.rotated.total_coupling
        bonds = zip(self.bonds, self.couplings, strict=True)
        return sum(abs(coupling) * self.halves[i] * self.halves[j] for (i, j), coupling in bonds)

    @property
    def energy_offset(self) -> float:
        """Return the constant of H that the operators of the chains leave out."""
        return self.total_coupling / 4 + (self.rotated.constant if self.has_tensors else 0.0)

    @property
    def curie_weiss(self) -> float:
        """Return the temperature theta of chi = C / (T - theta), to first order in the couplings.

        With anisotropy it is that of the spins in a powder.
        """
        squares = [k * (k + 2) / 4 for k in self.halves]
        means = np.einsum("baa", self.tensors) / 3 if self.anisotropy else self.couplings
        bonds = zip(self.bonds, map(float, means), strict=True)
        return -2 * sum(x * squares[i] * squares[j] for (i, j), x in bonds) / (3 * sum(squares))

    @cached_property
    def frustrated(self) -> bool:
        """Tell whether some cycle has an odd number of bonds with J > 0.

        If none has, the sign is 1.

        With anisotropy: whether H has a sign in the basis of the spins along the direction.
        """
        if self.has_multipoles:
            return True
        if self.anisotropy and self.has_tensors:
            turned = self.aligned(along_z=True) if self.anisotropy.direction else self
            assert turned.anisotropy is not None
            terms = turned.bonds, turned.tensors, turned.single_ions, turned.halves
            return not turned.anisotropy.is_diagonal or has_sign(*terms)
        bonds = zip(self.bonds, self.couplings, strict=True)
        opposite = [(i, j, 1, int(coupling > 0)) for (i, j), coupling in bonds]
        return not can_be_satisfied(self.sites, opposite, modulus=2)

    def same_model(self, other: "Lattice") -> bool:
        """Tell whether both have the same couplings on the same bonds, in the same order."""
        return (
            self.sites == other.sites
            and self.spins == other.spins
            and self.couplings == other.couplings
            and list(map(sorted, self.bonds)) == list(map(sorted, other.bonds))
            and self.anisotropy == other.anisotropy
            and (not self.anisotropy or self.bonds == other.bonds)
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the form kept in run folders and result files."""
        return {
            "name": self.name,
            "sites": self.sites,
            "bonds": len(self.bonds),
            "pairs": [list(bond) for bond in self.bonds],
            "couplings": list(self.couplings),
            "geometry": asdict(self.geometry) if self.geometry else None,
            "spins": self.spins and list(self.spins),
            "labels": self.labels and list(self.labels),
            "laboratory": self.laboratory and asdict(self.laboratory),
            "description": list(self.description),
            "coupling_names": self.coupling_names and list(self.coupling_names),
            "anisotropy": self.anisotropy and self.anisotropy.to_dict(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Lattice":
        """Return the inverse of `to_dict`."""
        geometry = None
        if shape := stored["geometry"]:
            positions, cell = (tuple(map(tuple, shape[key])) for key in ("positions", "cell"))
            geometry = Geometry(
                positions,
                cell,
                tuple(shape["size"]),
                shape["zones"],
                shape.get("reciprocal_units", False),
                tuple(map(tuple, shape.get("periods") or ())) or None,
            )
        bonds = tuple((int(i), int(j)) for i, j in stored["pairs"])
        couplings = tuple(map(float, stored["couplings"]))
        spins, labels, units = (stored.get(key) for key in ("spins", "labels", "laboratory"))
        return cls(
            str(stored["name"]),
            int(stored["sites"]),
            bonds,
            couplings,
            geometry,
            tuple(spins) if spins else None,
            tuple(labels) if labels else None,
            Laboratory(**units) if units else None,
            tuple(stored.get("description", ())),
            stored.get("coupling_names"),
            Anisotropy.from_dict(stored["anisotropy"]) if stored.get("anisotropy") else None,
        )


def checked_spin(value: object, where: str) -> float:
    """Read a spin, from a number or from text such as 3/2."""
    try:
        spin = float(Fraction(str(value).strip().replace(",", ".")[:20].replace("e", "?")))
    except (ValueError, ZeroDivisionError):
        spin = 0.0
    if not (0.5 <= spin <= limits.SPIN and (2 * spin).is_integer()):
        raise LatticeError(f"{where}: the spin {value} is none of 1/2, 1, 3/2 and so on to 8.")
    return spin
