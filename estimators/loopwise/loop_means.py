"""What the walks make of each loop."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ..columns import Columns
from ..tracks import pick
from ..wilson.columns import nonzero
from .chords import MARK, MARKER, OFF, ON, Diagrams
from .effort import CAPACITIES, plan_walks, shape_of, walk_seconds
from .priority import Priority
from .walk import Trail, Walkers

TABLE_WORDS = 4_000_000  # held by the loops that walk together


class Sums(NamedTuple):
    """Quantities that add up over the loops of a string."""

    operators: Tensor  # the chords that are on
    twist_rate: Tensor  # w for each twist that is off
    twists_on: Tensor
    twisted_markers: Tensor
    spread: Tensor  # 4 times the variance of the loop's moment
    moment: Tensor


def _magnetic(winding: Tensor, beta_h: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return a loop's spread and moment, and how far it leans toward the field."""
    lean = (beta_h / 2 * winding).tanh()
    return winding.square() * (1 - lean.square()), winding * lean / 2, lean


class LoopMeans:
    """The walks of all loops of S strings.

    A loop's `mean` is that of its relative sign. Everything else is a signed mean over that one,
    so that the product of all means times a sum over the loops is the estimate of that sum.
    """

    PRODUCTS = (
        ("operators", "operators"),
        ("operators", "twisted_markers"),
        ("operators", "moment"),
        ("moment", "moment"),
    )

    def __init__(
        self, diagrams: Diagrams, weight: float, columns: Columns, excess: Tensor | None = None
    ) -> None:
        """Begin the sums. With tensors, `excess` [Z] is half the trace less 1."""
        self.diagrams = diagrams
        self.weight = weight
        self.columns = columns
        self.excess = excess
        census = diagrams.census.double()
        count = len(diagrams.site_loop)
        spread, moment, lean = _magnetic(census[:, MARK, 0] - census[:, MARK, 1], columns.beta_h)
        twists = census[:, :, 1]
        counted = census[:, ON].sum(1), weight * twists[:, OFF], twists[:, ON], twists[:, MARKER]
        self._sums = torch.stack([*counted, spread, moment])
        self._start = self._sums.clone() if excess is not None else self._sums
        self._covariances = census.new_zeros(len(self.PRODUCTS), len(census))
        self.mean = torch.ones_like(spread)
        self.walked = torch.zeros_like(spread)
        self.polarized = pick(lean, diagrams.site_loop) * diagrams.site_direction
        self._pairs = census.new_zeros(count * (columns.orbits + 1))
        self.seconds = 0.0  # a rough figure that does not depend on the machine

    def total(self, values: Tensor) -> Tensor:
        """Sum [..., Z] over each string's loops, to [..., S]."""
        sums = values.new_zeros(*values.shape[:-1], len(self.diagrams.site_loop))
        return sums.scatter_add_(-1, self.diagrams.owner.expand_as(values), values)

    @property
    def sums(self) -> Sums:
        return Sums(*self.total(self._sums))

    @property
    def covariances(self) -> Tensor:
        """Return what to add to the product of two `sums` for the terms within a loop,
        [PRODUCTS, S].
        """
        return self.total(self._covariances)

    @property
    def pair_sums(self) -> Tensor:
        """Return the sums over pairs, as `Columns.pair_sums` gives them."""
        loop = self.diagrams.site_loop
        direction = self.diagrams.site_direction
        resting = direction * (1 - pick(self.walked, loop)).float()
        by_site = [
            x.T.contiguous() for x in (loop - loop.amin(1, keepdim=True), resting, self.polarized)
        ]
        size = max(1, (1 << 20) // len(self.columns.orbit))
        parts = [
            self.columns.pair_sums(label, way, lean if self.columns.beta_h else None)
            for label, way, lean in zip(*(x.split(size, 1) for x in by_site), strict=True)
        ]
        return torch.cat(parts, 1) + self._pairs.view(len(loop), -1)[:, :-1].T

    def with_traces(self) -> "LoopMeans":
        """Count each loop's first state `excess` times more, which gives the mean of its trace."""
        assert self.excess is not None
        found = copy.copy(self)
        found.mean = nonzero(self.mean + self.excess)
        ratio = self.mean / found.mean
        shifts = self._sums - self._start
        products = torch.stack(
            [shifts[[*map(Sums._fields.index, x)]].prod(0) for x in self.PRODUCTS]
        )
        found._sums = self._start + ratio * shifts
        found._covariances = ratio * (self._covariances + (1 - ratio) * products)
        return found

    @property
    def first_spread(self) -> Tensor:
        """Return the squared winding [Z] of each loop as it was sampled."""
        return Sums(*self._start).spread

    def walk(self, effort: float, log_tilt: Tensor, generator: torch.Generator) -> "LoopMeans":
        """Walk the loops.

        A walk's length follows from its number of chords, which no twist changes.

        The small loops go first. With `log_tilt` [S], they tell which samples weigh much.
        """
        census = self.diagrams.census
        chords = self.diagrams.chords
        size = census.sum((1, 2))
        first = size.cumsum(0) - size
        device = size.device
        group = torch.bucketize(size, torch.tensor(CAPACITIES, device=device))
        group.masked_fill_(census[:, :MARKER, 1].sum(1) == 0, len(CAPACITIES))
        priority = Priority(self.diagrams, self.weight, effort, group, log_tilt)
        tallies = self.mean.new_zeros(3, len(CAPACITIES) + 1)
        tallies[0].scatter_add_(0, group, torch.ones_like(self.mean))
        tallies[1].scatter_add_(0, group, priority.copies.double())
        tallies[2].scatter_reduce_(0, group, census[:, MARK].sum(1).double(), "amax")
        counts, walks, marks = tallies[:, :-1].round().long().tolist()
        ordered = group.sort(stable=True).indices
        for together in reversed(list(plan_walks(counts, effort))):
            start = together.start
            stop = together.stop
            members = ordered[sum(counts[:start]) : sum(counts[:stop])]
            count = sum(walks[start:stop])
            capacity = CAPACITIES[stop - 1]
            most_marks = max(marks[start:stop])
            words, steps = shape_of(capacity, effort)
            each = steps * (4 * words + 20)
            each += most_marks * max(steps, most_marks) * bool(self.columns.orbits)
            held = len(members) * capacity * (2 * words + 8) + count * each
            pieces = -(-held // (TABLE_WORDS if size.is_cpu else 32 * TABLE_WORDS))
            place = torch.arange(capacity, device=device)
            for loops in members.chunk(pieces):
                real = place < pick(size, loops)[:, None]
                padded = pick(chords, (pick(first, loops)[:, None] + place) * real)
                of = priority.walkers(loops, count * len(loops) // len(members))
                walkers = Walkers(padded, real, self.weight, self.columns.beta_h, of)
                copies = self._record(loops, walkers, walkers.walk(steps, generator), most_marks)
                priority.learn(loops, pick(self.mean, loops), copies)
        self.seconds = walk_seconds(counts, effort)
        return self

    def _record(self, loops: Tensor, walkers: Walkers, trail: Trail, marks: int) -> Tensor:
        """Record the walks, and return how many copies each loop had."""

        def by_loop(values: Tensor) -> Tensor:
            sums = values.new_zeros(*values.shape[:-1], len(loops))
            return sums.scatter_add_(-1, walkers.of.expand_as(values), values)

        copies = by_loop(torch.ones_like(trail.share[0]))
        mean = by_loop(trail.share.sum(0)) / copies
        mean = nonzero(mean)
        share = trail.share / pick(mean * copies, walkers.of)
        wound = (
            walkers.winding(trail.twists) if self.columns.needs_pairing else share.new_zeros(1, 1)
        )
        spread, moment, lean = _magnetic(wound.double().expand_as(share), self.columns.beta_h)
        markers = walkers.bits.size(trail.twists & walkers.kinds[MARKER])
        off = (trail.rates[0].double() / self.weight).round()  # whole numbers, free of float32
        counted = [
            trail.added.double(),
            off * self.weight,
            (trail.rates[1] - trail.rates[0]).round().double(),
        ]
        values = torch.stack([*counted, markers.double(), spread, moment])
        values -= values[:, :1].clone()
        weighted = values * share
        shifts = by_loop(weighted.sum(1))
        for row, names in zip(self._covariances, self.PRODUCTS, strict=True):
            a, b = map(Sums._fields.index, names)
            row.scatter_(
                0, loops, by_loop((weighted[a] * values[b]).sum(0)) - shifts[a] * shifts[b]
            )
        self._sums.index_add_(1, loops, shifts)
        self.mean.scatter_(0, loops, mean)
        self.walked.index_fill_(0, loops, 1.0)
        if self.columns.orbits and marks:
            part = pick(copies, walkers.of).reciprocal()
            if self.excess is not None:
                share = share * pick(mean / nonzero(mean + pick(self.excess, loops)), walkers.of)
            self._record_pairs(loops, walkers, trail, share, part, lean, marks)
        return copies

    def _record_pairs(
        self,
        loops: Tensor,
        walkers: Walkers,
        trail: Trail,
        share: Tensor,
        part: Tensor,
        lean: Tensor,
        marks: int,
    ) -> None:
        """Record the products of the directions of all sites on one loop, and each site's
        polarization.

        Each walk is this `part` of its loop's.
        """
        way = (
            (1 - 2 * walkers.bits.unpack(trail.twists, marks).double())
            .permute(2, 1, 0)
            .contiguous()
        )
        real = torch.arange(marks, device=way.device) < walkers.marks[:, None]
        site = walkers.site[:, :marks].index_select(0, walkers.of) * real
        owner = pick(pick(self.diagrams.owner, loops), walkers.of)[:, None]
        weighted = way * share.T[:, None]
        # The guard against a mean of 0 must not change what the first state contributes.
        weighted[:, :, 0] += way[:, :, 0] * (part - share.sum(0))[:, None]
        orbits = self.columns.orbits
        table = self.columns.orbit_table
        orbit = pick(table.view(-1), site[:, :, None] * len(table) + site[:, None])
        products = (weighted @ way.mT).mul_(real[:, :, None] & real[:, None]) / 2
        self._pairs.scatter_add_(
            0, (orbit + owner[:, :, None] * (orbits + 1)).view(-1), products.view(-1)
        )
        shift = (
            (weighted * lean.T[:, None]).sum(2) - way[:, :, 0] * (lean[0] * part)[:, None]
        ) * real
        self.polarized.view(-1).scatter_add_(
            0, (site + owner * len(table)).view(-1), shift.view(-1)
        )
