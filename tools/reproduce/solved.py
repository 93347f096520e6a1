"""Infinite crystals whose thermodynamics is known exactly. No method of ours enters them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from ...magnets.spin_operators import spin_matrices

Values = dict[str, float]
ANGLES = (torch.arange(20_000, dtype=torch.float64) + 0.5) * (2 * math.pi / 20_000)
# The Heisenberg chain by the field and T, from Kluemper's integral equations of the Bethe ansatz.
BETHE_NAMES = ("energy", "entropy", "specific_heat", "magnetization", "susceptibility")
BETHE = {
    (0.0, 2.0): (-0.102203, 0.667046, 0.053358, 0.000000, 0.094473),
    (0.0, 0.640851): (-0.294185, 0.477687, 0.315123, 0.000000, 0.146924),
    (0.0, 0.2): (-0.428398, 0.142799, 0.162348, 0.000000, 0.121027),
    (0.0, 0.1): (-0.439724, 0.067925, 0.069979, 0.000000, 0.114808),
    (0.0, 0.05): (-0.442306, 0.033569, 0.033858, 0.000000, 0.112102),
    (0.0, 0.02): (-0.443013, 0.013371, 0.013401, 0.000000, 0.110069),
    (1.0, 0.5): (-0.409886, 0.406396, 0.269530, 0.153781, 0.171564),
    (1.0, 0.1): (-0.500867, 0.082311, 0.088304, 0.133403, 0.164557),
    (1.0, 0.05): (-0.504043, 0.040155, 0.040711, 0.132232, 0.162035),
    (1.9, 0.5): (-0.648831, 0.353339, 0.189034, 0.320744, 0.184940),
    (1.9, 0.1): (-0.702685, 0.162777, 0.073651, 0.380981, 0.478598),
}
BETHE_ERROR = 1e-5
MAJUMDAR_GHOSH_COLD = 0.008  # Below this T its gap leaves the ground state's values, to 1e-6.


@dataclass(frozen=True)
class Solved:
    """The `text` of its magnet file, and its values per site at a temperature and a field."""

    text: str
    values: Callable[[float, float], Values]
    error: float = 1e-9


def _file(
    axes: int, sites: Sequence[str], bonds: Sequence[tuple[int, int, list[int], object]]
) -> str:
    lines = [f"cell = {np.eye(axes).tolist()}"]
    for number, entries in enumerate(sites):
        position = [number / len(sites)] + [0.0] * (axes - 1)
        lines += ["[[site]]", f'label = "s{number}"', f"position = {position}", entries]
    for first, second, offset, coupling in bonds:
        lines += ["[[bond]]", f'sites = ["s{first}", "s{second}"]', f"offset = {offset}"]
        lines.append(f"J = {coupling}")
    return "\n".join(lines) + "\n"


def _by_derivatives(
    log_z: Callable[[Tensor, Tensor], Tensor], temperature: float, field: float
) -> Values:
    """Return the values that follow from ln Z as a function of beta and the field."""
    point = torch.tensor([1 / temperature, field], dtype=torch.float64, requires_grad=True)
    value = log_z(point[0], point[1])
    [slopes] = torch.autograd.grad(value, point, create_graph=True)
    bends = [float(torch.autograd.grad(slopes[k], point, retain_graph=True)[0][k]) for k in (0, 1)]
    energy = -slopes[0].item()
    return {
        "energy": energy,
        "entropy": value.item() + energy / temperature,
        "specific_heat": bends[0] / temperature**2,
        "magnetization": slopes[1].item() * temperature,
        "susceptibility": bends[1] * temperature,
    }


def ising_plane(couplings: Sequence[float]) -> Solved:
    """Solve the triangular Ising lattice in no field, which is rectangular if its third coupling is
    zero.

    Onsager's and Houtappel's double integral for ln Z has been done over one of its angles.
    """

    def log_z(beta: Tensor, field: Tensor) -> Tensor:
        doubled = -beta * torch.tensor(couplings, dtype=torch.float64) / 2
        sinh = doubled.sinh()
        level = doubled.cosh().prod() + sinh.prod() - sinh[0] * ANGLES.cos()
        square = sinh[1] ** 2 + sinh[2] ** 2 + 2 * sinh[1] * sinh[2] * ANGLES.cos()
        inner = (level + (level**2 - square).sqrt()) / 2
        return math.log(2) + inner.log().mean() / 2 + 0 * field**2

    def values(temperature: float, field: float) -> Values:
        found = _by_derivatives(log_z, temperature, field)
        return {name: found[name] for name in ("energy", "entropy", "specific_heat")}

    offsets = ([1, 0], [0, 1], [1, 1])
    bonds = [(0, 0, x, [0, 0, j]) for x, j in zip(offsets, couplings, strict=True) if j]
    return Solved(_file(2, [""], bonds), values, 1e-7)


def xy_chain(along_x: float, along_y: float) -> Solved:
    """Solve free fermions, by the Jordan-Wigner transformation. The field lies along z."""

    def log_z(beta: Tensor, field: Tensor) -> Tensor:
        hopping = field - (along_x + along_y) / 2 * ANGLES.cos()
        halves = beta * (hopping**2 + ((along_x - along_y) / 2 * ANGLES.sin()) ** 2).sqrt() / 2
        return torch.logaddexp(halves, -halves).mean()

    text = _file(1, [""], [(0, 0, [1], [along_x, along_y, 0])])
    return Solved(text, partial(_by_derivatives, log_z))


def ising_chain(spin: float, coupling: float) -> Solved:
    """The field lies along the Ising axis, and Z is the transfer matrix's leading eigenvalue."""
    m = torch.arange(round(2 * spin) + 1, dtype=torch.float64) - spin

    def log_z(beta: Tensor, field: Tensor) -> Tensor:
        exponents = -beta * (coupling * m.outer(m) - field * (m[:, None] + m) / 2)
        shift = exponents.max().detach()
        matrix = (exponents - shift).exp()
        total = shift
        for doubling in range(1, 50):  # Squaring it has derivatives even where levels cross.
            matrix = matrix @ matrix
            total = total + matrix.trace().log() / 2**doubling
            matrix = matrix / matrix.trace()
        return total

    text = _file(1, [f"spin = {spin}"], [(0, 0, [1], [0, 0, coupling])])
    return Solved(text, partial(_by_derivatives, log_z))


def heisenberg_chain() -> Solved:
    """Return the Heisenberg chain, which is known only at the fields and temperatures
    of `BETHE`.
    """

    def values(temperature: float, field: float) -> Values:
        known = (x for key, x in BETHE.items() if np.allclose(key, (field, temperature)))
        return dict(zip(BETHE_NAMES, next(known, ()), strict=False))

    return Solved(_file(1, [""], [(0, 0, [1], 1.0)]), values, BETHE_ERROR)


def majumdar_ghosh() -> Solved:
    def values(temperature: float, field: float) -> Values:
        if field or temperature > MAJUMDAR_GHOSH_COLD:
            return {}
        return {"energy": -3 / 8, "entropy": 0.0, "specific_heat": 0.0, "susceptibility": 0.0}

    return Solved(_file(1, [""], [(0, 0, [1], 1.0), (0, 0, [2], 0.5)]), values, 1e-4)


def molecules(rows: Sequence[tuple[float, Sequence[float]]]) -> Solved:
    """Solve a plane whose cell has unconnected open chains,
    each with its spin and its couplings.
    """
    sites: list[str] = []
    bonds: list[tuple[int, int, list[int], object]] = []
    spectra = []
    for spin, couplings in rows:
        count = len(couplings) + 1
        bonds += [(len(sites) + k, len(sites) + k + 1, [0, 0], x) for k, x in enumerate(couplings)]
        sites += [f"spin = {spin}"] * count
        one = np.eye(round(2 * spin) + 1)
        spins = [
            [
                reduce(np.kron, [x if k == site else one for k in range(count)])
                for x in spin_matrices(round(2 * spin))
            ]
            for site in range(count)
        ]
        energy = sum(
            j * x @ y
            for k, j in enumerate(couplings)
            for x, y in zip(spins[k], spins[k + 1], strict=True)
        )
        moment = sum(x[2] for x in spins)
        vectors = np.linalg.eigh(energy + math.pi / 100 * moment)[1]  # They diagonalize both.
        spectra.append(
            [
                torch.tensor((vectors.conj().T @ x @ vectors).diagonal().real)
                for x in (energy, moment)
            ]
        )

    def log_z(beta: Tensor, field: Tensor) -> Tensor:
        parts = [(-beta * (energy - field * moment)).logsumexp(0) for energy, moment in spectra]
        return torch.stack(parts).sum() / len(sites)

    return Solved(_file(2, sites, bonds), partial(_by_derivatives, log_z))
