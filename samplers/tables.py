"""Channels by lookup, on clusters with few pairings."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..magnets.lattice import Lattice
from .topology.loops import loop_changes
from .topology.pairing import append, identity
from .wiring import Wiring

MOST_TABLE_ENTRIES = 1 << 23


class Lookup(NamedTuple):
    pairings: Tensor  # [2N, count]
    after: Tensor  # [count, B + 1], the pairing after each bond
    ratios: Tensor


class Tables:
    """Tables that number the reachable pairings, so that a step and a channel are one lookup each.

    At each slot, a chain holds the pairing of the operators before it and that of those after it.
    """

    bias: Tensor | None = None

    def __init__(self, lookup: Lookup, chains: int, device: torch.device) -> None:
        self.count, self.stride = lookup.after.shape
        self.pairings = lookup.pairings.to(device)
        self.ratios = lookup.ratios.to(device)
        self.after = (
            (lookup.after.to(device) * self.stride).flatten().int()
        )  # states count in strides
        self.prefix = torch.zeros(chains, dtype=torch.int32, device=device)
        self.suffixes: list[Tensor] = []

    def begin(self, slots: Tensor, bonds: Tensor) -> None:
        self.prefix.zero_()
        self.suffixes = [torch.zeros_like(self.prefix)]
        for bond in reversed(slots[1:].unbind(0)):
            self.suffixes.append(self.after.index_select(0, self.suffixes[-1] + bond))

    def ratio(self, bond: Tensor) -> Tensor:
        entry = self.prefix.add(self.suffixes.pop(), alpha=self.count).add_(bond)
        return self.ratios.index_select(0, entry)

    def advance(self, slot: Tensor, toggled: Tensor) -> None:
        torch.index_select(self.after, 0, self.prefix + slot, out=self.prefix)

    def pairing(self) -> Tensor:
        return self.pairings.index_select(1, self.prefix // self.stride)


def _ratio_table(wiring: Wiring, pairings: Tensor) -> Tensor:
    """Tabulate 2^change by (suffix, prefix, bond), flat,
    with a spare entry for each pair of pairings.
    """
    sites = wiring.sites
    count = pairings.shape[1]
    prefix = pairings.repeat(1, count)
    suffix = pairings.repeat_interleave(count, 1)
    # Glue the two along their bottoms. The suffix's tops become the bottoms of the product.
    glued = torch.cat([prefix, suffix + 2 * sites])
    point = torch.arange(4 * sites, device=glued.device)[:, None].expand_as(glued)
    inside = point % (2 * sites) >= sites
    hop = torch.where(inside, glued.roll(2 * sites, 0), point)
    at = torch.cat([glued[:sites], glued[2 * sites : 3 * sites]])
    for _ in range(sites):
        at = hop.gather(0, at)
    change = loop_changes(
        torch.where(at < sites, at, at - sites),
        wiring.ends[:, :-1],
        2.0 * wiring.swap[:-1, None] - 1,
    )
    return torch.nn.functional.pad(change.exp2().T, (0, 1)).flatten()


@lru_cache(maxsize=4)
def lookup_for(lattice: Lattice) -> Lookup | None:
    """Build the lookup tables on the CPU, or return None if too many pairings can be reached."""
    if sum(lattice.halves) > 6:
        return None
    wiring = Wiring(lattice, torch.device("cpu"))
    most = int((MOST_TABLE_ENTRIES / (wiring.bonds + 1)) ** 0.5)
    empty = tuple(identity(wiring.sites, 1, torch.device("cpu"))[:, 0].tolist())
    number = {empty: 0}
    found = [empty]
    after = []
    for pairing in found:
        copies = torch.tensor(pairing)[:, None].repeat(1, wiring.bonds + 1)
        children = list(map(tuple, append(copies, wiring.ends, wiring.swap).T.tolist()))
        for child in children:
            if child not in number:
                number[child] = len(found)
                found.append(child)
        if len(found) > most:
            return None
        after.append([number[child] for child in children])
    pairings = torch.tensor(found).T.contiguous()
    return Lookup(pairings, torch.tensor(after), _ratio_table(wiring, pairings))
