"""Each loop as a circle with chords, at the places where it touches itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...samplers.wiring import Wiring
from .cells import Cells
from .tracks import Tracks, pick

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
    """The ranks of both ends along the loop, 2 kind + twist, and a mark's site."""
    rank = (1 << RANK_BITS) - 1
    rest = chords >> 2 * RANK_BITS
    return chords & rank, chords >> RANK_BITS & rank, rest & 7, rest >> 3


def draw_chords(wiring: Wiring, tracks: Tracks, cells: Cells, at: Tensor) -> Diagrams:
    """For a time `at` [S, P] in each cell, which an empty cell takes for its point.

    A cell whose only operator has one loop above and below it has that point, switched on.
    Other cells have none. No twist changes which cells have a point, or where.
    """
    count, columns = at.shape
    real = (tracks.bond < wiring.real).float()  # not a swap within an ion
    cell = tracks.sample * columns + cells.of(tracks.bond.clamp(max=wiring.real - 1), tracks.time)
    held = at.new_zeros(at.numel()).scatter_add_(0, cell, real)
    above = tracks.above[:, 0].contiguous()
    inner = (pick(tracks.loop, above) == pick(tracks.loop, above - 1)).float()
    alone = (pick(held, cell) == 1) * real
    on = pick(above, (inner * alone).nonzero().view(-1))

    free = held.view_as(at).sign_().neg_().add_(1)
    if cells.jut:
        free *= torch.lt(at, 1, out=torch.empty_like(at))
    at = at.clamp(max=1 - 2**-24)
    segments = tracks.segments_at(cells.sites, at).view(2, -1)
    loops = pick(tracks.loop, segments)
    touching = torch.eq(loops[0], loops[1], out=loops[0]).view_as(at) * free
    point = touching.view(-1).nonzero().view(-1)
    column = point % columns
    i, j = pick(segments[0], point), pick(segments[1], point)

    # A position along a loop is the segment's place, then a fraction that follows the time.
    narrow = len(tracks.place) <= 1 << 15
    unit = 1 << (16 if narrow else 23)
    way = tracks.direction
    base = (tracks.place * unit + (way > 0) * (unit - 1)).to(torch.int32 if narrow else torch.int64)

    def position(segment: Tensor, fraction: Tensor | int) -> Tensor:
        return pick(base, segment) - pick(way, segment) * fraction

    fraction = (pick(at.view(-1), point) * (unit - 5)).int().add_(2)
    site_loop, site_way = pick(tracks.loop, tracks.first), pick(way, tracks.first)
    parallel = (pick(way, i) * pick(way, j)).relu_()
    ends = [
        torch.cat(
            [
                (pick(tracks.offset, site_loop) * unit).to(base.dtype),
                position(on, 1),
                position(i, fraction),
            ]
        ),
        torch.cat([position(tracks.first, 1), position(on - 1, unit - 2), position(j, fraction)]),
    ]
    site = torch.arange(wiring.sites, dtype=torch.int32, device=at.device).repeat(count)
    tags = [
        8 * site + 2 * MARK + (site_way < 0),
        2 * ON + (pick(way, on) != pick(way, on - 1)).int(),
        pick(2 * MARKER * cells.is_marker + cells.swap, column) ^ parallel,
    ]
    loop = torch.cat([site_loop, pick(tracks.loop, on), pick(tracks.loop, i)]).long()
    chords, census = _in_order(ends, torch.cat(tags).long(), loop, len(tracks.owner))

    outer = torch.stack([real, alone]) * (1 - inner)
    outer = outer.new_zeros(2, count).scatter_add_(1, tracks.sample.expand(2, -1), outer)
    apart = (free - touching)[:, : cells.toggled].sum(1)
    by_site = site_loop.view(count, -1).long(), site_way.view(count, -1).float()
    return Diagrams(
        chords, census, tracks.owner, *by_site, torch.cat([outer, apart[None]]).double()
    )


def _in_order(ends: list[Tensor], tag: Tensor, loop: Tensor, loops: int) -> tuple[Tensor, Tensor]:
    """The packed chords, by the positions of their earlier ends, and their census."""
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
        strings, loops = strings + len(part.site_loop), loops + len(part.owner)
    *rest, between = zip(*parts, strict=True)
    chords, census, owner, site_loop, site_direction = map(torch.cat, rest)
    return Diagrams(chords, census, owner, site_loop, site_direction, torch.cat(between, 1))
