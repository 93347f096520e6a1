"""A magnet's bonds as the graphs of the loop update, each with its rate."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...magnets.halves import pairs_between, split_spins
from ...magnets.lattice import Lattice
from ...magnets.rotated_bonds import within_ion

# How a graph joins its four legs: the loop turns back on the other site, or crosses over to it, or
# all four legs freeze into one cluster.
TURNS, CROSSES, FREEZES = range(3)
# Where S^z S^z alone is frustrated, this bounds how far the graphs favour parallel or opposite
# spins. At 1 one of the two would have no graph, and some exchanges could never be undone.
LARGEST_BIAS = 0.6


class BondGraph(NamedTuple):
    rate: float
    parallel: bool  # whether it is diagonal on parallel spins, or else on opposite ones
    kind: int
    twin: int = 0  # the step in the list to the other graph with the same off-diagonal element


class Graphs(NamedTuple):
    """H = offset - the sum of each rate times its graph."""

    ends: list[tuple[int, int]]  # between spins 1/2
    graphs: list[BondGraph]
    offset: float
    frozen: float = 0.0  # the rate of frustrated graphs that freeze, on the busiest line


def _breakup(x: float, y: float, z: float, most: float) -> list[BondGraph]:
    """Break a bond x S^x S^x + y S^y S^y + z S^z S^z up into graphs.

    The element that exchanges two spins is |x + y| / 4, and that which flips both is |x - y| / 4.
    Each is shared between a graph on opposite spins and one on parallel spins, so as to supply as
    much of z as it can. A graph that freezes supplies the rest.
    """
    exchange = abs(x + y) / 4
    both = abs(x - y) / 4
    least = 1e-13 * max(abs(x), abs(y), abs(z))
    bias = float(np.clip(z / 2 / max(exchange + both, 1e-300), -most, most))
    found = []
    for size, kinds in ((exchange, (TURNS, CROSSES)), (both, (CROSSES, TURNS))):
        pair = [
            BondGraph(size * (1 + bias) / 2, False, kinds[0], 1),
            BondGraph(size * (1 - bias) / 2, True, kinds[1], -1),
        ]
        kept = [graph for graph in pair if graph.rate > least]
        found += kept if len(kept) == 2 else [graph._replace(twin=0) for graph in kept]
    rest = abs(z) / 2 - abs(bias) * (exchange + both)
    if rest > least:
        found.append(BondGraph(rest, z < 0, FREEZES))
    return found


def ising_part(lattice: Lattice) -> Lattice | None:
    """Return the magnet whose couplings are the zz elements of this one's, if it has any."""
    ising = lattice.tensors[:, 2, 2]
    bonds = tuple(bond for bond, x in zip(lattice.bonds, ising, strict=True) if x)
    return Lattice("", lattice.sites, bonds, tuple(ising[ising != 0])) if bonds else None


@lru_cache(maxsize=4)
def graphs_of(lattice: Lattice) -> Graphs:
    """Return the graphs of a magnet with no sign. With tensors, z is the field's direction."""
    if not lattice.has_tensors:
        halves = split_spins(lattice)
        known = {x: BondGraph(abs(x) / 2, x < 0, int(x < 0)) for x in set(halves.couplings)}
        graphs = [known[x] for x in halves.couplings[: halves.real]]
        return Graphs(halves.bonds[: halves.real], graphs, lattice.energy_offset)
    lattice = lattice.aligned(along_z=True)
    offset = 0.0
    terms = list(zip(lattice.bonds, map(tuple, lattice.tensors.diagonal(0, 1, 2)), strict=True))
    for site, (count, ion) in enumerate(zip(lattice.halves, lattice.single_ions, strict=True)):
        terms.append(((site, site), tuple(diagonal := within_ion(ion))))
        offset += count * ion.trace() / 4 + count * (count - 1) / 8 * (2 * ion[2, 2] - diagonal[2])
    ising = ising_part(lattice)
    most = LARGEST_BIAS if ising and ising.frustrated else 1.0
    broken = {
        (x, y, z): _breakup(float(x), float(y), float(z), most)
        for x, y, z in {diagonal for _, diagonal in terms}
    }
    pairs = zip(pairs_between(lattice, [ends for ends, _ in terms]), terms, strict=True)
    rows = [(pair, graph) for between, (_, x) in pairs for pair in between for graph in broken[x]]
    ends = [pair for pair, _ in rows]
    graphs = [graph for _, graph in rows]
    freezing = np.repeat([x.rate * (x.kind == FREEZES and most < 1) for x in graphs], 2)
    offset += sum(x.rate for x in graphs) / 2
    return Graphs(ends, graphs, float(offset), float(np.bincount(np.ravel(ends), freezing).max()))
