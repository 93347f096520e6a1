"""The pairing of whole strings, from their slots."""

import torch
from torch import Tensor

from .topology.pairing import identity, rewire
from .wiring import Wiring


def pairing_of(wiring: Wiring, slots: Tensor) -> Tensor:
    """Return the pairing [2N, C] of slots [M, C]. It works on one flat array, for speed."""
    sites = wiring.sites
    chains = slots.shape[1]
    device = slots.device
    # An empty slot joins two spare points, which are each other's partners already.
    spare = torch.arange(2 * sites, 2 * sites + 2, device=device)
    first, second = torch.cat([wiring.ends[:, :-1], spare[:, None]], 1).int()
    row = torch.arange(chains, dtype=torch.int32, device=device)[:, None] * (2 * sites + 2)
    pairing = torch.cat([identity(sites, 1, device)[:, 0], spare.flip(0)]).int() + row
    flat = pairing.view(-1)
    points = slots.new_empty(4, chains)
    swap = wiring.swap.int()
    (one, other, _, _) = points
    (ends, partners) = points.view(2, -1)
    for bond in slots:
        torch.index_select(first, 0, bond, out=one).add_(row[:, 0])
        torch.index_select(second, 0, bond, out=other).add_(row[:, 0])
        torch.index_select(flat, 0, ends, out=partners)
        joined = rewire(points, swap.index_select(0, bond) if wiring.has_swaps else None)
        flat.scatter_(0, points.view(-1).long(), joined.view(-1))
    return (pairing[:, : 2 * sites] - row).T.long().contiguous()
