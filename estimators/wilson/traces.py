"""The SU(2) matrices along the loops of strings, their traces, and the derivatives of those."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...magnets.problem import Problem
from ...samplers import quaternions
from ...samplers.quaternions import inverse, times
from ..columns import Columns
from ..tracks import Tracks, pick

STEP = 5e-4  # of beta h, in a difference quotient. It is off by (STEP w)^2 / 48 at the winding w


class LoopTraces(NamedTuple):
    """The traces of Z loops, with their derivatives by beta h for a field on each of P probes."""

    value: Tensor  # [Z], half the trace. It is complex in a field
    first: Tensor  # [P, Z], complex
    second: Tensor  # [P, Z]


class Insertions(NamedTuple):
    """Traces with Pauli matrices along the field inserted at time 0, on N lines of S strings."""

    loop: Tensor  # [S, N]
    same: Tensor  # [S, N, N], half the trace with two on one loop, and else 0
    alone: Tensor  # [S, N], with one


class Matrices:
    """The rotations of one problem's bonds, and its field."""

    def __init__(self, problem: Problem, columns: Columns, device: torch.device) -> None:
        self.turns = quaternions.bond_turns(problem.lattice).to(device)
        self.probes = quaternions.line_probes(problem.lattice).to(device)
        self.beta_h = columns.beta_h
        self.columns = columns

    @classmethod
    def of(cls, problem: Problem, columns: Columns, device: torch.device) -> "Matrices | None":
        return cls(problem, columns, device) if problem.lattice.has_tensors else None

    def _segments(self, tracks: Tracks, shifts: list[tuple[int, float]]) -> Tensor:
        """Return the segments' matrices [4, V, segments], with each (probe, step) in the field.

        They lie loop after loop, and a loop's matrix is their product from left to right. With no
        field the steps are imaginary, which keeps all real.
        """
        count = len(tracks.line)
        above = tracks.above[:, 1].long()
        g = self.turns.index_select(1, tracks.bond)
        ends = self.turns[:, -1:].repeat(2, count)
        entering, leaving = ends.view(2, 4, count)
        entering[:, above - 1] = g
        leaving[:, above] = inverse(g)
        if self.beta_h or len(shifts) > 1:
            span = tracks.start.roll(-1).double()
            span[tracks.first.long() - 1] = 1
            probes = self.probes.index_select(2, tracks.line % tracks.sites) * (span - tracks.start)
            fields = torch.stack(
                [step * probes[k] + self.beta_h * probes[-1] for k, step in shifts], 1
            )
            drift = (quaternions.drift if self.beta_h else quaternions.turn)(fields)
            upward = times(entering[:, None], times(drift, leaving[:, None]))
        else:
            upward = times(entering, leaving)[:, None]
        upward[1:] *= tracks.direction
        return torch.empty_like(upward).index_copy_(2, tracks.place.long(), upward)

    def _products(self, tracks: Tracks, matrices: Tensor) -> Tensor:
        """Multiply neighbours in pairs, until each loop has one matrix left: [4, V, Z]."""
        found = matrices.new_empty(*matrices.shape[:2], len(tracks.offset))
        loops = torch.arange(len(tracks.offset), device=matrices.device)
        first = tracks.offset
        length = tracks.offset.diff(append=loops[:1] + matrices.shape[2])
        while len(loops):
            done, rest = ((length == 1) == side for side in (True, False))
            found[:, :, loops[done]] = matrices[:, :, first[done]]
            loops = loops[rest]
            first = first[rest]
            length = length[rest]
            halves = (length + 1) // 2
            owner = torch.repeat_interleave(halves)
            start = halves.cumsum(0) - halves
            rank = 2 * (torch.arange(len(owner), device=owner.device) - pick(start, owner))
            left = pick(first, owner) + rank
            odd = rank + 1 == pick(length, owner)
            right = matrices.index_select(2, left + ~odd)
            right[:, :, odd] = self.turns[:, -1:, None].to(right)
            matrices = times(matrices.index_select(2, left), right)
            first = start
            length = halves
        return found

    def values(self, tracks: Tracks) -> Tensor:
        """Return half of each loop's trace."""
        return self._products(tracks, self._segments(tracks, [(0, 0.0)]))[0, 0]

    def traces(self, tracks: Tracks) -> LoopTraces:
        probes = range(len(self.probes) * self.columns.needs_pairing)
        shifts = [(0, 0.0), *((k, x) for k in probes for x in (-STEP, STEP))]
        value, beside = self._products(tracks, self._segments(tracks, shifts))[0].tensor_split([1])
        step = STEP if self.beta_h else -1j * STEP
        low = beside[0::2]
        high = beside[1::2]
        return LoopTraces(value[0], (high - low) / (2 * step), (high - 2 * value + low) / step**2)

    def insertions(self, tracks: Tracks) -> Insertions:
        matrices = self._segments(tracks, [(0, 0.0)])[:, 0]
        device = tracks.line.device
        length = tracks.offset.diff(append=tracks.offset[:1] + matrices.shape[1])
        places = torch.arange(matrices.shape[1], device=device)
        rank = places - tracks.offset.repeat_interleave(length)
        for doubling in range((int(length.max()) - 1).bit_length()):  # the products up to each
            before = matrices.roll(1 << doubling, 1)
            matrices = torch.where(rank >= 1 << doubling, times(before, matrices), matrices)
        loop, way, place = (
            pick(x, tracks.first).long() for x in (tracks.loop, tracks.direction, tracks.place)
        )
        whole = matrices[:, pick(tracks.offset + length - 1, loop)]
        cut = place + (way > 0)
        identity = self.turns[:, -1:].to(matrices)
        before = torch.where(cut > pick(tracks.offset, loop), matrices[:, cut - 1], identity)
        axis = torch.nn.functional.pad(self.probes[0, :, :1], [0, 0, 1, 0]).to(matrices) * way
        put = times(times(before, axis), inverse(before))  # sigma is i times this
        then = times(put, whole)
        put, then = (x.view(4, tracks.count, -1) for x in (inverse(put), then))
        loop = loop.view(tracks.count, -1)
        cut = cut.view(tracks.count, -1)
        ordered = -torch.einsum("asi,asj->sij", put, then)
        ordered = ordered * ((loop[:, :, None] == loop[:, None]) & (cut[:, :, None] < cut[:, None]))
        return Insertions(loop, ordered + ordered.mT, 1j * then[0])
