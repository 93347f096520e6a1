"""The topology of whole strings on a lattice."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ... import limits
from ...magnets.halves import split_spins
from ...magnets.lattice import Lattice
from .loops import loop_changes
from .pairing import all_pairings, append, identity

CHANNELS = ("merge", "twist", "split")  # by the change in loop count: -1, 0, +1


class Topology(NamedTuple):
    """The topology of strings [S, L].

    Step t is the state before operator t, and step L the whole string.
    """

    pairing: Tensor  # [2N, S, L + 1], or within a network [1, S, L + 1], their numbers
    change: Tensor  # [S, L], the change in loop count by each operator; 0 on padding
    parity: (
        Tensor  # [S, L + 1], 1 where the prefix's sign is negative. With tensors, 2 where it is 0
    )
    loops: Tensor  # [S]


class Graph(nn.Module):
    """Strings are int64 [S, L], with bonds from 0, padded with -1."""

    ends: Tensor
    swap: Tensor
    share: Tensor
    polarity: Tensor
    log_coupling: Tensor
    coupling: Tensor
    pairings: Tensor
    after: Tensor

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        remedy = "Use --estimator loopwise, which needs no network."
        limits.check("For a network, the number of sites", lattice.sites, limits.PAIR_SITES, remedy)
        limits.check(
            "For a network, the number of bonds", len(lattice.bonds), limits.NETWORK_BONDS, remedy
        )
        _, bonds, strengths, *_ = split_spins(lattice)  # with tensors, their rotated bonds
        self.sites = lattice.sites
        self.bonds = len(bonds)
        self.total_coupling = lattice.total_coupling
        self.few_pairings = self.sites <= 4  # at most 105, which are numbered and tabulated
        self.traced = False  # whether torch.export is following it, with sizes as symbols
        self.has_swaps = min(strengths) < 0
        couplings = torch.tensor(strengths, dtype=torch.float64)
        matrix = torch.zeros(self.sites, self.sites)
        shares = -(couplings / self.total_coupling).float()
        matrix.index_put_(torch.tensor(bonds).unbind(1), shares, accumulate=True)
        # `ends`, `swap` and `log_coupling` have one more entry, which the padding -1 selects.
        buffers = {
            "ends": torch.tensor([*bonds, (0, 0)]).T.contiguous(),
            "swap": torch.cat([couplings < 0, torch.tensor([True])]).long(),
            "log_coupling": nn.functional.pad(couplings.abs().log(), (0, 1)),
            "share": (couplings.abs() / self.total_coupling).float()[:, None],
            "coupling": matrix + matrix.T,  # -J / sum |J| by pair of sites
            "polarity": -couplings.sign().float()[:, None],
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)
        self._tabulate()

    def _tabulate(self) -> None:
        """List the `pairings` [2N, P], and the number of that `after` each one and each bond."""
        points = list(range(2 * self.sites))
        stride = self.bonds + 1
        pairings = identity(self.sites, 1, self.ends.device)
        after = self.swap[:0]
        if self.few_pairings:
            pairings = torch.tensor([[x[k] for x in all_pairings(points)] for k in points])
        self.register_buffer("pairings", pairings, persistent=False)
        if self.few_pairings:
            bond = (torch.arange(stride).repeat(pairings.shape[1]) - 1) % stride  # padding first
            copies = pairings.repeat_interleave(stride, 1)
            after = self.number_of(append(copies, self.ends[:, bond], self.swap[bond]))
        self.register_buffer("after", after, persistent=False)

    def number_of(self, pairing: Tensor) -> Tensor:
        """Return the numbers [Z] of pairings [2N, Z], if there are few."""
        digits = len(pairing) ** torch.arange(len(pairing), device=pairing.device)[:, None]
        codes, order = (self.pairings * digits).sum(0).sort()
        return order.index_select(0, torch.searchsorted(codes, (pairing * digits).sum(0)))

    def numbers(self, start: Tensor, strings: Tensor, keep: int) -> Tensor:
        """Replay by the table, with each pairing as its number: [S, keep]."""
        found = [self.number_of(start)]
        for bond in (strings + 1).t().contiguous().unbind(0):
            found.append(self.after.index_select(0, bond.add(found[-1], alpha=self.bonds + 1)))
        return torch.stack(found[len(found) - keep :], 1)

    def forward(self, strings: Tensor) -> Topology:
        """Return the pairing, the parity and the change in loop count at every step."""
        count, length = strings.shape
        pairing = self.replay(identity(self.sites, count, strings.device), strings, length + 1)
        change = self.changes(pairing.flatten(1)).view(self.bonds, count, length + 1)
        return self.follow(strings, pairing, change)

    def replay(self, start: Tensor, strings: Tensor, keep: int) -> Tensor:
        """Return the last `keep` of the L + 1 pairings on the way from `start`: [2N, S, keep]."""
        if self.few_pairings:
            return self.pairings[:, self.numbers(start, strings, keep)]
        steps = strings.t()
        ends = self.ends[:, steps]
        swap = self.swap[steps]
        pairing = start.clone()
        kept: list[Tensor] = []
        for step in range(len(steps)):
            if step > len(steps) - keep:
                kept.append(pairing.clone())
            append(pairing, ends[:, step], swap[step])
        kept.append(pairing)
        return torch.stack(kept).permute(1, 2, 0).contiguous()

    def changes(self, pairing: Tensor) -> Tensor:
        """Return the change in loop count [B, Z], were each bond appended next."""
        return loop_changes(pairing, self.ends[:, :-1], self.polarity)

    def follow(self, strings: Tensor, pairing: Tensor, changes: Tensor) -> Topology:
        """Pick each string's own way through the candidates' changes [B, S, L + 1]."""
        real = strings >= 0
        change = changes[:, :, :-1].gather(0, strings.clamp(min=0)[None])[0].long() * real
        flips = nn.functional.pad((real & (change == 0)).long(), [1, 0])
        return Topology(pairing, change, flips.cumsum(1) % 2, self.sites + change.sum(1))

    def _by_table(self, strings: Tensor, values: Tensor) -> Tensor:
        """Sum `values` [B, P] over each string's operators, each at the pairing before it."""
        padded = nn.functional.pad(strings, [0, 1], value=-1.0)
        empty = identity(self.sites, strings.shape[0], strings.device)
        places = self.numbers(empty, strings, padded.shape[1]) * (self.bonds + 1) + padded + 1
        return nn.functional.pad(values.t().long(), [1, 0]).flatten()[places].sum(1)

    def signs(self, strings: Tensor) -> Tensor:
        """Return the sign [S] of each string, in float64."""
        if self.few_pairings:
            return 1 - 2 * (self._by_table(strings, self.changes(self.pairings) == 0) % 2).double()
        return 1 - 2 * self.forward(strings).parity[:, -1].double()

    def count_loops(self, strings: Tensor) -> Tensor:
        """Return the number of loops [S] of whole strings, a few strings at a time."""
        if self.few_pairings:
            return self.sites + self._by_table(strings, self.changes(self.pairings))
        size = max(1, (1 << 20) // ((strings.shape[1] + 1) * (self.bonds + self.sites)))
        return torch.cat([self.forward(part).loops for part in strings.split(size)])

    def log_weight(self, strings: Tensor, loops: Tensor, beta: float) -> Tensor:
        """Return log |W| [S] in float64, for |W| = (beta / 2)^n / n! * 2^loops * prod |J|."""
        order = (strings >= 0).sum(1).double()
        series = order * math.log(beta / 2) - torch.lgamma(order + 1)
        return series + loops.double() * math.log(2.0) + self.log_coupling[strings].sum(1)
