"""A Poisson process of diagonal operators, on all bonds of all chains."""

import torch
from torch import Tensor

from ..streams import make_generator

FRACTION_BITS = 43  # of a 63-bit draw, which pick the bond. The other 20 may be the time


def alias_table(weights: list[float]) -> tuple[list[float], list[int]]:
    """Build Walker's alias table, in which bin k gives k below its threshold,
    and else its alias.
    """
    total = sum(weights)
    threshold = [x * len(weights) / total for x in weights]
    alias = list(range(len(weights)))
    small, large = (
        [k for k, x in enumerate(threshold) if (x < 1) == side] for side in (True, False)
    )
    while small and large:
        taker = small.pop()
        giver = large[-1]
        alias[taker] = giver
        threshold[giver] -= 1 - threshold[taker]
        if threshold[giver] < 1:
            small.append(large.pop())
    return threshold, alias


class GraphProposals:
    """Bond b of chain c has the number c B + b, and the `rates`[b]. A time has so many `bits`."""

    def __init__(self, rates: list[float], chains: int, bits: int, device: torch.device) -> None:
        self.count = chains * len(rates)
        self.bits = bits
        self.rate = torch.tensor(chains * sum(rates), dtype=torch.float64)
        self.device = device
        self.alias: Tensor | None = None
        if len(set(rates)) > 1:
            threshold, alias = alias_table(rates)
            self.threshold = torch.tensor(threshold, dtype=torch.float64).repeat(chains).to(device)
            shift = torch.tensor(alias) - torch.arange(len(rates))
            self.alias = shift.repeat(chains).to(device, torch.int32)

    def _number(self, generator: torch.Generator) -> int:
        """Draw how many there are, on the CPU. CUDA's Poisson law is approximate at large means."""
        if self.device.type != "cpu":
            seed = torch.randint(1 << 62, (), generator=generator, device=self.device)
            generator = make_generator(int(seed), torch.device("cpu"))
        return int(torch.poisson(self.rate, generator))

    def draw(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return the bonds of the proposed operators, as int32, and their times."""
        count = self._number(generator)
        spare = 63 - FRACTION_BITS
        bits = torch.empty(count, dtype=torch.long, device=self.device).random_(generator=generator)
        place = (bits >> spare).double().mul_(self.count / (1 << FRACTION_BITS))
        bond = place.int()
        if self.alias is not None:
            passed_on = place.frac_() >= self.threshold.index_select(0, bond)
            bond += self.alias.index_select(0, bond) * passed_on
        if self.bits > spare:
            bits.random_(generator=generator)
        return bond, bits.bitwise_and_((1 << self.bits) - 1)
