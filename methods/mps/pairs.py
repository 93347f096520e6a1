"""Correlations and S(q) of the infinite chain, at the pairs and the momenta of its stand-in."""

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import Array
from ...magnets.lattice import Lattice
from ...magnets.momenta import momenta
from ...magnets.symmetry import pair_orbits
from .blocks import Blocks
from .environment import Ends, leftward, rightward

NEGLIGIBLE = 1e-8  # of a connected correlation, at which the sum for S(q) ends
MOST_PERIODS = 2000  # If that has not happened by then, S(q) is unknown.


def _with_spins(blocks: Blocks, tensor: Tensor, which: int) -> list[Tensor]:
    """Return a block's tensor under the spin along the field of each of its sites."""
    sites = blocks.blocks[which]
    legs = tensor.view(*tensor.shape[:2], blocks.dimensions[which], -1)
    direction = np.array(blocks.anisotropy.direction)
    found = []
    for site in sites:
        matrix = blocks.embedded(sites, {site: blocks.spin(site[0], direction)})
        operator = torch.tensor(matrix if tensor.is_complex() else matrix.real).to(tensor)
        found.append((operator @ legs).view(tensor.shape))
    return found


def _by_distance(blocks: Blocks, ends: Ends, fewest: int) -> tuple[Array, Array, bool]:
    """Return <S_i S_j> [periods, i, j] from the first period to each, <S_i>, and if it has decayed.

    The state is that of one field.
    """
    tensors = [ends.state.tensors[0] / ends.growth.sqrt(), ends.state.tensors[1]]
    spins = [_with_spins(blocks, x, k) for k, x in enumerate(tensors)]
    left = ends.left[0]
    right = ends.right[0] / (left[0] @ ends.right[0][0]).trace()
    sites = [(k, x) for k in (0, 1) for x in spins[k]]

    def across(end: Tensor, kets: dict[int, Tensor], bras: dict[int, Tensor]) -> Tensor:
        for k, tensor in enumerate(tensors):
            ket, bra = (x.get(k, tensor).expand(len(end), -1, -1, -1) for x in (kets, bras))
            end = rightward(end, ket, bra)
        return end

    def closed(which: int, spin: Tensor) -> Tensor:
        end = leftward(right, spin if which else tensors[1], tensors[1])
        return leftward(end, tensors[0] if which else spin, tensors[0])

    opened = torch.cat([across(left, {k: x}, {}) for k, x in sites])
    closing = torch.cat([closed(*x) for x in sites])
    means = torch.einsum("iab,ba->i", opened, right[0]).real
    within = [
        [(across(left, {k: x}, {m: y})[0] @ right[0]).trace() for m, y in sites] for k, x in sites
    ]
    found = [torch.tensor(within).real]
    has_decayed = False
    while len(found) < MOST_PERIODS and not (has_decayed and len(found) > fewest):
        found.append(torch.einsum("iab,jba->ij", opened, closing).real.cpu())
        opened = across(opened, {}, {})
        recent = torch.stack(found[-3:]) - means.outer(means).cpu()
        has_decayed = bool(recent.abs().max() < NEGLIGIBLE)
    return torch.stack(found).numpy(), means.cpu().numpy(), has_decayed


def pair_values(blocks: Blocks, ends: Ends, ring: Lattice) -> Array:
    """Return one component's correlation for each orbit of the `ring`'s pairs, and then its S(q).

    S(q) is that of the fluctuations. The uniform moment of a field would add a Bragg peak.
    """
    crystal = blocks.crystal
    each = len(crystal.basis)
    length = ring.sites // each
    table, means, has_decayed = _by_distance(blocks, ends, length)
    site, cell = np.array(blocks.pair(0)).T
    apart = cell - cell[:, None] + blocks.cells * np.arange(len(table))[:, None, None]  # in cells

    # The state's period may be several cells, and a pair is the mean over all its copies in one.
    by_pair = np.zeros((each, each, length + 1))
    period, i, j = np.nonzero(abs(apart) <= length // 2)
    np.add.at(by_pair, (site[i], site[j], apart[period, i, j]), table[period, i, j] / blocks.cells)
    i, j, period = (x[period > 0] for x in (i, j, period))
    np.add.at(by_pair, (site[j], site[i], -apart[period, i, j]), table[period, i, j] / blocks.cells)
    pairs, orbit = pair_orbits(ring)
    cells, sites = np.divmod(pairs.numpy(), each)
    step = (cells[1] - cells[0] + length // 2) % length - length // 2
    correlation = np.bincount(orbit, by_pair[sites[0], sites[1], step]) / np.bincount(orbit)

    place = np.array(crystal.basis)[site, 0]
    distances = (apart + place - place[:, None]) * crystal.cell[0][0]
    connected = (table - np.outer(means, means)) * np.where(np.arange(len(table)), 2, 1)[
        :, None, None
    ]
    structure = np.cos(momenta(ring).numpy()[:, :1] * distances.flatten()) @ connected.flatten()
    return np.r_[correlation, structure / blocks.sites * (1.0 if has_decayed else np.nan)]
