"""Sets of chords as bits, in int64 words [..., W, Z] of four lanes with 15 bits each."""

from functools import lru_cache

import torch
from torch import Tensor

from ..tracks import pick

LANE = 15
WORD = 60


@lru_cache(maxsize=4)
def _tables(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return two tables by a lane's value: its number of set bits, and the place of the k-th."""
    bits = torch.arange(1 << LANE)[:, None] >> torch.arange(LANE) & 1
    running = bits.cumsum(1)
    wanted = torch.arange(1, LANE + 2).minimum(running[:, -1:])
    counts = running[:, -1].float()
    places = torch.searchsorted(running, wanted).view(-1)
    return counts.to(device), places.to(device, torch.int8)


class Bits:
    """Sets of chords as bits, for Z loops.

    Their `capacity` fills whole lanes, or else whole words.
    """

    def __init__(self, capacity: int, device: torch.device) -> None:
        self.words = -(-capacity // WORD)
        self.lanes = min(capacity // LANE, 4)
        chord = torch.arange(capacity, device=device)
        self.word = chord // WORD
        self.bit = 1 << (chord % WORD // LANE * 16 + chord % LANE)
        self._counts, self._kth = _tables(device)

    def pack(self, members: Tensor) -> Tensor:
        """Pack truth values [Z, capacity] into sets."""
        return (members * self.bit).view(len(members), self.words, -1).sum(2).T.contiguous()

    def unpack(self, words: Tensor, count: int) -> Tensor:
        """Return the first `count` bits, as 0 and 1 [..., count, Z]."""
        return (words.index_select(-2, self.word[:count]) & self.bit[:count, None]).sign_()

    def split(self, words: Tensor) -> Tensor:
        """Return the lanes [..., lanes of all words, Z], as int32."""
        lanes = (
            words.reshape(-1)
            .view(torch.int16)
            .view(*words.shape, 4)[..., : self.lanes]
            .transpose(-1, -2)
        )
        return lanes.to(torch.int32, memory_format=torch.contiguous_format).flatten(-3, -2)

    def count(self, lanes: Tensor) -> Tensor:
        return pick(self._counts, lanes)

    def size(self, words: Tensor) -> Tensor:
        """Return how many members each set has, [..., Z]."""
        return self.count(self.split(words)).sum(-2)

    def kth(self, lane: Tensor, k: Tensor) -> Tensor:
        return pick(self._kth, k.clamp_(0, LANE).add_(lane, alpha=LANE + 1))


def xor_rows(rows: Tensor) -> Tensor:
    """Combine the rows of [T, ...] by exclusive or, in place."""
    while (count := len(rows)) > 1:
        half = count // 2
        rows[:half].bitwise_xor_(rows[count - half :])
        rows = rows[: count - half]
    return rows[0]
