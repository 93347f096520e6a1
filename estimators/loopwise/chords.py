"""Each loop as a circle with chords, at the places where it touches itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...samplers.wiring import Wiring
from ..tracks import Tracks, pick
from .cells import Cells

# Kinds of chord. A marker is never toggled. A mark runs from the start of its loop to a site at
# time 0, so that it is "twisted" whenever that site's direction is reversed.
OFF, ON, MARKER, MARK = range(4)
RANK_BITS = 22


class Diagrams(NamedTuple):
    """The chords of all loops of S strings. Z counts the loops."""

    chords: Tensor  # loop after loop, marks first: see `unpack`
    census: Tensor  # [Z, 4, 2], chords by kind, and by whether they are twists
    owner: Tensor  # [Z], the loop's string
    site_loop: Tensor  # [S, N], the loop through each site at time 0
    site_direction: Tensor  # [S, N]
    # [3, S]: operators between two loops, those of them alone in their cell, and points between two
    between: Tensor


def unpack(chords: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the ranks of both ends along the loop, 2 kind + twist, and a mark's site."""
    rank = (1 << RANK_BITS) - 1
    rest = chords >> 2 * RANK_BITS
    return chords & rank, chords >> RANK_BITS & rank, rest & 7, rest >> 3


class CellPoints(NamedTuple):
    """The points, of which each cell has at most one.

    No twist changes which cells have one, or where.
    """

    on: Tensor  # for each that holds an operator, the segment above it on its first site
    column: Tensor  # for each other one whose sites lie on one loop: its cell,
    time: Tensor  # its time,
    first: Tensor  # and the segments of both its sites
    second: Tensor
    between: Tensor  # as in `Diagrams`


class Ruler:
    """Positions along the loops: a segment's place, then a fraction that follows the time."""

    def __init__(self, tracks: Tracks) -> None:
        narrow = len(tracks.place) <= 1 << 15
        self.unit = 1 << (16 if narrow else 23)
        self.way = tracks.direction
        base = tracks.place * self.unit + (self.way > 0) * (self.unit - 1)
        self.base = base.to(torch.int32 if narrow else torch.int64)
        self.offset = tracks.offset

    def _at(self, segment: Tensor, fraction: Tensor | int) -> Tensor:
        return pick(self.base, segment) - pick(self.way, segment) * fraction

    def start_of(self, loop: Tensor) -> Tensor:
        return (pick(self.offset, loop) * self.unit).to(self.base.dtype)

    def bottom(self, segment: Tensor) -> Tensor:
        return self._at(segment, 1)

    def top(self, segment: Tensor) -> Tensor:
        return self._at(segment, self.unit - 2)

    def within(self, segments: list[Tensor], time: Tensor) -> list[Tensor]:
        fraction = (time * (self.unit - 5)).int().add_(2)
        return [self._at(segment, fraction) for segment in segments]


class Chords(NamedTuple):
    """The chords of one kind, in no order."""

    one_end: Tensor
    other_end: Tensor
    tag: Tensor  # 8 site + 2 kind + 1 for a twist
    loop: Tensor


def draw_chords(wiring: Wiring, tracks: Tracks, cells: Cells, at: Tensor) -> Diagrams:
    """Draw the chords. A cell that is empty takes its time from `at` [S, P] for its point."""
    points = _points(wiring, tracks, cells, at)
    ruler = Ruler(tracks)
    marks = _marks(tracks, ruler)
    kinds = marks, _switched_on(points, tracks, ruler), _switched_off(points, tracks, ruler, cells)
    one, other, tag, loop = map(torch.cat, zip(*kinds, strict=True))
    chords, census = _in_order([one, other], tag.long(), loop.long(), len(tracks.owner))
    site_loop = marks.loop.view(tracks.count, -1).long()
    site_direction = pick(tracks.direction, tracks.first).view(tracks.count, -1).float()
    return Diagrams(chords, census, tracks.owner, site_loop, site_direction, points.between)


def _points(wiring: Wiring, tracks: Tracks, cells: Cells, at: Tensor) -> CellPoints:
    count, columns = at.shape

    # A cell whose only operator has one loop above and below it has that point, switched on.
    real = (tracks.bond < wiring.real).float()  # not a swap within an ion
    cell = tracks.sample * columns + cells.of(tracks.bond.clamp(max=wiring.real - 1), tracks.time)
    held = at.new_zeros(at.numel()).scatter_add_(0, cell, real)
    above = tracks.above[:, 0].contiguous()
    inner = (pick(tracks.loop, above) == pick(tracks.loop, above - 1)).float()
    alone = (pick(held, cell) == 1) * real
    on = pick(above, (inner * alone).nonzero().view(-1))

    # An empty cell has the point that it drew. That is a chord if both sites lie on one loop.
    empty = held.view_as(at).sign_().neg_().add_(1)
    if cells.jut:
        empty *= torch.lt(at, 1, out=torch.empty_like(at))
    at = at.clamp(max=1 - 2**-24)
    segments = tracks.segments_at(cells.sites, at).view(2, -1)
    loops = pick(tracks.loop, segments)
    touching = torch.eq(loops[0], loops[1], out=loops[0]).view_as(at) * empty
    point = touching.view(-1).nonzero().view(-1)

    # What lies between two loops is only counted, for the energy's controls.
    outer = torch.stack([real, alone]) * (1 - inner)
    outer = outer.new_zeros(2, count).scatter_add_(1, tracks.sample.expand(2, -1), outer)
    apart = (empty - touching)[:, : cells.toggled].sum(1)
    first = pick(segments[0], point)
    second = pick(segments[1], point)
    between = torch.cat([outer, apart[None]]).double()
    return CellPoints(on, point % columns, pick(at.view(-1), point), first, second, between)


def _marks(tracks: Tracks, ruler: Ruler) -> Chords:
    loop = pick(tracks.loop, tracks.first)
    downward = pick(tracks.direction, tracks.first) < 0
    site = torch.arange(tracks.sites, dtype=torch.int32, device=loop.device).repeat(tracks.count)
    tag = 8 * site + 2 * MARK + downward
    return Chords(ruler.start_of(loop), ruler.bottom(tracks.first), tag, loop)


def _switched_on(points: CellPoints, tracks: Tracks, ruler: Ruler) -> Chords:
    """Return the chords that hold an operator. Each runs from just above it to just below."""
    above = points.on
    below = points.on - 1
    twist = pick(tracks.direction, above) != pick(tracks.direction, below)
    tag = 2 * ON + twist.int()
    return Chords(ruler.bottom(above), ruler.top(below), tag, pick(tracks.loop, above))


def _switched_off(points: CellPoints, tracks: Tracks, ruler: Ruler, cells: Cells) -> Chords:
    """Return the empty chords and the markers.

    With J > 0 parallel lines make a twist, and with J < 0 opposite ones.
    """
    first = points.first
    second = points.second
    parallel = (pick(tracks.direction, first) * pick(tracks.direction, second)).relu_()
    tag = pick(2 * MARKER * cells.is_marker + cells.swap, points.column) ^ parallel
    one, other = ruler.within([first, second], points.time)
    return Chords(one, other, tag, pick(tracks.loop, first))


def _in_order(ends: list[Tensor], tag: Tensor, loop: Tensor, loops: int) -> tuple[Tensor, Tensor]:
    """Return the packed chords, by the positions of their earlier ends, and their census."""
    count = len(loop)
    order = torch.cat([torch.minimum(*ends), torch.maximum(*ends)]).sort(stable=True).indices
    rank = torch.empty_like(order).scatter_(0, order, torch.arange(2 * count, device=loop.device))
    rank = rank.view(2, -1)
    place = pick(torch.lt(order, count, out=order).cumsum(0), rank[0]).sub_(1)
    census = loop.new_zeros(8 * loops).scatter_add_(
        0, (tag & 7).add_(loop, alpha=8), torch.ones_like(loop)
    )
    size = census.view(-1, 8).sum(1)
    rank -= pick(2 * (size.cumsum(0) - size), loop)
    packed = rank[0].add_(rank[1], alpha=1 << RANK_BITS).add_(tag, alpha=1 << 2 * RANK_BITS)
    return torch.empty_like(packed).scatter_(0, place, packed), census.view(-1, 4, 2).int()


def join_diagrams(parts: list[Diagrams]) -> Diagrams:
    strings = loops = 0
    for part in parts:
        part.owner.add_(strings)
        part.site_loop.add_(loops)
        strings = strings + len(part.site_loop)
        loops = loops + len(part.owner)
    *rest, between = zip(*parts, strict=True)
    chords, census, owner, site_loop, site_direction = map(torch.cat, rest)
    return Diagrams(chords, census, owner, site_loop, site_direction, torch.cat(between, 1))
