"""From levels to thermodynamics, for diagonalization, Lanczos and the fit alike.

With the probabilities p_k = exp(-beta E_k) / Z of the levels,

    E = sum p_k E_k,        C = beta^2 (<E^2> - <E>^2),        S = ln Z + beta E,
    M = sum p_k M_kk,       chi = beta ((M; M) - <M>^2).

(M; M) is Kubo's product, sum_kl |M_kl|^2 (p_k - p_l) / (beta (E_l - E_k)). Its terms with k = l
are the Curie part of chi. The others are Van Vleck's part, which vanishes if M is conserved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .diagonalization import Levels

KERNEL_ROWS = 256  # of Kubo's kernel at a time, so that it never needs the memory of a whole matrix


class Thermal(NamedTuple):
    """The averages of a whole magnet. The last two have an axis for the probes."""

    energy: Tensor
    specific_heat: Tensor
    entropy: Tensor
    magnetization: Tensor
    susceptibility: Tensor


def boltzmann(energies: Tensor, lowest: float | Tensor, betas: Tensor) -> Tensor:
    """Return exp(-beta (E - lowest)) as [..., T, K], for `energies` [..., K] and `betas` [T].

    Lanczos may put a spurious level of no weight below the lowest, which must not overflow.
    """
    return (-betas[:, None] * (energies - lowest).clamp(min=0)[..., None, :]).exp()


def energy_terms(energies: Tensor, lowest: float, betas: Tensor) -> Tensor:
    """Return the Boltzmann factors times 1, E and E^2, as [T, K, 3]."""
    return boltzmann(energies, lowest, betas)[:, :, None] * energies[:, None] ** torch.arange(3)


def kubo_kernel(rows: Tensor, columns: Tensor) -> Tensor:
    """Return (exp(-x) - exp(-y)) / (y - x) for each x of `rows` and y of `columns`.

    Both hold beta (E - lowest). This form keeps its precision where two levels are degenerate.
    """
    x = rows[..., :, None]
    y = columns[..., None, :]
    gap = (y - x).abs_().clamp_(min=1e-200)
    return torch.expm1(-gap).div_(-gap).mul_((-x).exp().maximum((-y).exp()))


def thermal_sums(levels: Levels, lowest: float, betas: Tensor) -> Tensor:
    """Return Z exp(beta lowest) times 1, <E> and <E^2>, and then <M> and (M; M) of each probe.

    The shape is [T, 3 + 2 P]. The sums of different sectors add.
    """
    terms = energy_terms(levels.energies, lowest, betas)
    moments = levels.moments.T
    squares = terms[:, :, 0] @ moments**2
    if levels.between is not None:
        for total, scaled in zip(squares, betas[:, None] * (levels.energies - lowest), strict=True):
            for rows in torch.arange(len(scaled)).split(KERNEL_ROWS):
                kernel = kubo_kernel(scaled[rows], scaled)
                total += levels.between[:, rows].flatten(1) @ kernel.flatten()
    of_probes = torch.stack([terms[:, :, 0] @ moments, squares], 2)
    return torch.cat([terms.sum(1), of_probes.flatten(1)], 1)


def thermal(sums: Tensor, beta: float | Tensor, log_scale: float | Tensor = 0.0) -> Thermal:
    """Turn `thermal_sums` [..., 3 + 2 P] into averages. Z is the first sum times exp(log_scale)."""
    means = sums / sums[..., :1]
    energy = means[..., 1]
    square = means[..., 2]
    moment = means[..., 3::2]
    return Thermal(
        energy,
        beta**2 * (square - energy**2),
        log_scale + sums[..., 0].log() + beta * energy,
        moment,
        torch.as_tensor(beta, dtype=torch.float64)[..., None] * (means[..., 4::2] - moment**2),
    )
