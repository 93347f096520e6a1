"""TB2J's exchange.out, as a unit cell.

TB2J writes E = -sum [e_i.(J_iso + J_ani).e_j + D.(e_i x e_j)], where the sum has both directions
of each pair, the e are unit vectors, and the couplings are in meV.
"""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..errors import LatticeError
from ..magnets.anisotropy import IDENTITY, Array, cross_matrix
from ..magnets.families import Step
from ..magnets.lattice import checked_spin
from ..magnets.space_group import one_way
from ..magnets.unit_cell import Link, UnitCell
from ..magnets.units import Laboratory, kelvin
from .units import ANY_ION

log = logging.getLogger("ncv_torch")
FLOAT = r"[-+]?[0-9]+\.[0-9]*(?:e[-+]?[0-9]+)?"
# After the cell offset comes J_iso, or in the old exchange_ncl.out the nine entries of a tensor.
PAIR = re.compile(
    r"\s*(\w+)\s+(\w+)\s*\(\s*(-?\d+),\s*(-?\d+),\s*(-?\d+)\)"
    rf"((?:\s*{FLOAT}){{9}}|\s*{FLOAT})\s*\(.*\)\s*{FLOAT}"
)
# J_ani along the moments, over its norm across them. A traceless tensor cannot exceed 1.41. Among
# TB2J's own examples, the merged files have at most 0.6, and the single runs at least 7.
UNMERGED_RATIO = 3.0
HARMLESS = 0.01  # of J_iso. A spurious component below this changes no result noticeably
# An atom's moment over 2S. Covalency explains the first range, and nothing explains the second.
USUAL_MOMENT = (0.6, 1.5)
POSSIBLE_MOMENT = (0.25, 4.0)


@dataclass
class Pair:
    """One direction of a bond, as the file lists it."""

    line: int
    atoms: tuple[str, str]
    offset: tuple[int, ...]
    isotropic: float
    anisotropic: Array
    dmi: Array

    @property
    def tensor(self) -> Array:
        return self.isotropic * IDENTITY + self.anisotropic + cross_matrix(self.dmi)


def is_tb2j(lines: list[str]) -> bool:
    return any(x.startswith("Cell (Angstrom)") for x in map(str.strip, lines[:200]))


def _numbers(lines: Iterable[str], count: int, where: str) -> Array:
    found = re.findall(FLOAT, " ".join(lines))
    if len(found) < count:
        raise LatticeError(f"{where}: {count} numbers should follow. Is the file whole?")
    return np.array(found[:count], dtype=float)


def _sections(lines: list[str], name: str) -> dict[str, int]:
    """Return the index of each heading's line."""
    found = {}
    for title in ("Cell (Angstrom)", "Atoms:", "Exchange:"):
        places = [k for k, x in enumerate(lines) if x.strip().startswith(title)]
        if not places:
            raise LatticeError(f"{name} looks like TB2J's output, but has no section '{title}'.")
        found[title] = places[0]
    return found


def _refuse_single_ions(lines: list[str], name: str) -> None:
    for k, line in enumerate(lines):
        if line.strip().startswith("Single Ion Anisotropy"):
            rows = re.findall(
                rf"^[A-Z]\w*\s+({FLOAT}.*(?:\n\s+{FLOAT}.*)*)", "\n".join(lines[k:]), re.M
            )
            if any(float(x) for row in rows for x in re.findall(FLOAT, row.partition("(")[0])):
                raise LatticeError(
                    f"{name}, line {k + 1}: its single-ion anisotropy is not read, since a "
                    "classical one has no unique quantum form. Write a magnet file instead, or "
                    "add --isotropic to keep J_iso alone."
                )


def _pairs(lines: list[str], start: int, name: str) -> list[Pair]:
    found: list[Pair] = []
    for k, line in enumerate(lines[start:], start):
        where = f"{name}, line {k + 1}"
        if match := PAIR.match(re.sub(r"\d+\(([A-Z]\w*)\s*\)", r"\1", line)):  # once it was 0(Fe1)
            first, *others = values = np.array(re.findall(FLOAT, match[6]), dtype=float)
            isotropic = _numbers(lines[k + 1 : k + 2], 1, where)[0] if others else first
            rest = values.reshape(3, 3) - isotropic * IDENTITY if others else 0 * IDENTITY
            offset = tuple(map(int, match.groups()[2:5]))
            found.append(Pair(k + 1, (match[1], match[2]), offset, isotropic, rest, np.zeros(3)))
        elif k and lines[k - 1].strip().startswith("-----") and line.strip():
            raise LatticeError(
                f"{where} should begin a pair, as in Fe1 Fe2 (0, 0, 1) -3.1 (...) 3.9."
            )
        elif found and re.search(r"(^|\]|\s)DMI:", line):
            found[-1].dmi = _numbers([line], 3, where)
        elif found and re.search(r"(^|\]|\s)J_ani:", line):
            found[-1].anisotropic = _numbers(lines[k + 1 : k + 4], 9, where).reshape(3, 3)
    if not found:
        raise LatticeError(f"{name} lists no pair under 'Exchange:'.")
    return found


def _refuse_unmerged(pairs: list[Pair], moments: dict[str, Array], name: str) -> None:
    """TB2J tilts the moments slightly, so one run cannot measure J_ani along them.

    It prints a number there all the same, which is about as large as J_iso. The header is no
    help, since an old TB2J_merge copies that of one run.
    """
    axes = np.array([moments[x.atoms[0]] for x in pairs])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-12)
    tensors = np.array([x.anisotropic for x in pairs])
    across = IDENTITY - _outer(axes)
    along = np.linalg.norm((_outer(axes) * tensors).sum((1, 2)))
    isotropic = np.linalg.norm([x.isotropic for x in pairs])
    if along > max(
        UNMERGED_RATIO * np.linalg.norm(across @ tensors @ across), HARMLESS * isotropic
    ):
        raise LatticeError(
            f"{name} seems to come from one run with spin-orbit coupling: nearly all of its J_ani "
            "lies along the moments, where one run leaves it undetermined. Merge three runs with "
            "TB2J_merge, or add --isotropic to keep J_iso alone."
        )


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]


def _spins(spin: float | str | None, moments: dict[str, float], name: str) -> dict[str, float]:
    """Read one spin for all, or text such as Fe=5/2,Co1=3/2,O=0, which leaves the oxygen out."""
    is_named = "=" in str(spin)
    given = dict(re.findall(r"(\w+)\s*=\s*([^,;\s]+)", str(spin)))
    if spin is not None and not is_named:
        given = dict.fromkeys(moments, spin)
    texts = {x: given.get(x, given.get(x.rstrip("0123456789"))) for x in moments}

    def listed(atoms: list[str]) -> str:
        return ", ".join(f"{x} has {moments[x]:.2g} muB" for x in atoms[:6])

    if lacking := [x for x in moments if texts[x] is None]:
        raise LatticeError(
            f"{name} is TB2J's output, whose spins are unit vectors. Give the quantum ones, as in "
            f"--spin 5/2 or --spin Fe=5/2,Co=3/2. In the file, {listed(lacking)}."
        )
    spins = {x: checked_spin(y, "--spin") for x, y in texts.items() if not (is_named and y == "0")}

    def outside(least: float, most: float) -> list[str]:
        return [x for x, s in spins.items() if not least <= moments[x] / (2 * s) <= most]

    if not is_named and (atoms := outside(*POSSIBLE_MOMENT)):
        raise LatticeError(
            f"In {name}, {listed(atoms)}, which is far from the 2S of --spin {spin}. Name the spin "
            "of each element, as in --spin Cr=3/2,I=0, where 0 leaves out a ligand and its bonds."
        )
    if atoms := outside(*USUAL_MOMENT):
        log.warning("In %s, %s, which is not near the 2S of --spin.", name, listed(atoms))
    return spins


def _links(pairs: list[Pair], spins: dict[str, float], isotropic: bool, name: str) -> list[Link]:
    """Give each bond the mean of its two directions, in kelvin and for H = +S_i.J.S_j."""
    labels = list(spins)
    lengths = list(spins.values())
    sides: dict[Step, dict[Step, tuple[int, Array]]] = {}
    for pair in pairs:
        step = labels.index(pair.atoms[0]), labels.index(pair.atoms[1]), pair.offset
        if step in sides.setdefault(one_way(step), {}) or (step[0] == step[1] and not any(step[2])):
            raise LatticeError(
                f"{name}, line {pair.line}: this pair is listed twice, or is one atom."
            )
        tensor = pair.isotropic * IDENTITY if isotropic else pair.tensor
        sides[one_way(step)][step] = pair.line, tensor if step == one_way(step) else tensor.T
    if alone := sum(len(x) == 1 for x in sides.values()):
        log.warning(
            "%s lists %d of its pairs in one direction only. The other is taken to be equal.",
            name,
            alone,
        )
    links = []
    for step, directions in sides.items():
        numbers, tensors = zip(*directions.values(), strict=True)
        whole = -2 * kelvin("meV") * np.mean(tensors, 0) / (lengths[step[0]] * lengths[step[1]])
        if whole.any():
            links.append(Link(*step, 0.0, numbers[0]).with_tensor(whole))
    if not links:
        raise LatticeError(f"{name} has no coupling between the atoms that --spin keeps.")
    return links


def parse_tb2j(lines: list[str], name: str, spin: float | str | None, isotropic: bool) -> UnitCell:
    at = _sections(lines, name)
    first = at["Cell (Angstrom)"]
    cell = _numbers(lines[first + 1 : first + 4], 9, f"{name}, line {first + 1}").reshape(3, 3)
    if abs(np.linalg.det(cell)) < 1e-6:
        raise LatticeError(f"{name}, line {first + 1}: the cell's vectors span no volume.")
    rows = (
        re.match(rf"\s*([A-Z]\w*)((?:\s*{FLOAT}){{5,}})", x)
        for x in lines[at["Atoms:"] : at["Exchange:"]]
    )
    # A row has the position, the charge, and the moment as a vector or as its z component.
    atoms = {x[1]: np.array(re.findall(FLOAT, x[2]), dtype=float) for x in rows if x}
    moments = {x: np.r_[0, 0, row[4:7]][-3:] for x, row in atoms.items()}
    pairs = _pairs(lines, at["Exchange:"], name)
    for pair in pairs:
        if unknown := set(pair.atoms) - atoms.keys():
            raise LatticeError(
                f"{name}, line {pair.line}: there is no {unknown.pop()} under 'Atoms:'."
            )
    used = {x for pair in pairs for x in pair.atoms}
    spins = _spins(spin, {x: float(np.linalg.norm(moments[x])) for x in atoms if x in used}, name)
    pairs = [x for x in pairs if set(x.atoms) <= spins.keys()]
    links = _links(pairs, spins, isotropic, name)
    if not isotropic:
        _refuse_single_ions(lines[: at["Exchange:"]], name)
        _refuse_unmerged(pairs, moments, name)

    listed = ", ".join(f"{x} {Fraction(s)}" for x, s in list(spins.items())[:8])
    tensors = ", with J_ani and the DMI" if any(x.tensor for x in links) else ""
    description = [
        "TB2J has E = -sum over both directions of each pair, with unit vectors and in meV",
        f"so H = +S_i.J.S_j for each bond, with J = -2 J_TB2J / (S_i S_j) and the spins {listed}",
        f"J_TB2J is J_iso{tensors}; g = 2",
    ]
    if left_out := sorted(used - spins.keys()):
        description.append(f"the bonds of {', '.join(left_out)} are left out")
    if any("Jprime" in x for x in lines):
        description.append(
            "Jprime and B belong to TB2J's other, biquadratic model, and are not read"
        )
    return UnitCell(
        f"{name} --isotropic" if isotropic else name,
        tuple(map(tuple, cell.tolist())),
        tuple(tuple((atoms[x][:3] @ np.linalg.inv(cell)).tolist()) for x in spins),
        tuple(links),
        tuple(spins.values()),
        tuple(spins),
        Laboratory("meV", 2.0, len(spins), "cell", {ANY_ION: len(spins)}),
        tuple(description),
    )
