"""A magnet's bonds as the graphs of the loop update, each with its rate."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...magnets.halves import pairs_between, split_spins
from ...magnets.lattice import Lattice
from ...magnets.rotated_bonds import within_ion

TURNS, CROSSES, FREEZES = range(3)  # how a graph joins its four legs


# How far the graphs may favour one relation of the spins, where S^z S^z alone is frustrated. With
# no graph of the other, some exchanges could never be undone.
MOST_LEAN = 0.6


class Graph(NamedTuple):
    rate: float
    parallel: bool  # whether it is diagonal on parallel spins, or else on opposite ones
    kind: int
    twin: int = 0  # the step in the list to the other graph with the same off-diagonal element


class Graphs(NamedTuple):
    """H = offset - the sum of each rate times its graph."""

    ends: list[tuple[int, int]]  # between spins 1/2
    graphs: list[Graph]
    offset: float
    frozen: float = 0.0  # the rate of frustrated graphs that freeze, on the busiest line


def _breakup(x: float, y: float, z: float, most: float) -> list[Graph]:
    """Of a diagonal tensor. Graphs that freeze take the part of S^z S^z that the others leave."""
    exchange, both, least = abs(x + y) / 4, abs(x - y) / 4, 1e-13 * max(abs(x), abs(y), abs(z))
    lean, found = float(np.clip(z / 2 / max(exchange + both, 1e-300), -most, most)), []
    for size, kinds in ((exchange, (TURNS, CROSSES)), (both, (CROSSES, TURNS))):
        pair = [
            Graph(size * (1 + lean) / 2, False, kinds[0], 1),
            Graph(size * (1 - lean) / 2, True, kinds[1], -1),
        ]
        kept = [graph for graph in pair if graph.rate > least]
        found += kept if len(kept) == 2 else [graph._replace(twin=0) for graph in kept]
    rest = abs(z) / 2 - abs(lean) * (exchange + both)
    return found + [Graph(rest, z < 0, FREEZES)] * (rest > least)


def _has_frustrated_ising(lattice: Lattice) -> bool:
    ising = lattice.tensors[:, 2, 2]
    bonds = tuple(bond for bond, x in zip(lattice.bonds, ising, strict=True) if x)
    return bool(bonds) and Lattice("", lattice.sites, bonds, tuple(ising[ising != 0])).frustrated


@lru_cache(maxsize=4)
def graphs_of(lattice: Lattice) -> Graphs:
    """With tensors, z is their direction, and the magnet must have no sign."""
    if not lattice.has_tensors:
        halves = split_spins(lattice)
        known = {x: Graph(abs(x) / 2, x < 0, int(x < 0)) for x in set(halves.couplings)}
        graphs = [known[x] for x in halves.couplings[: halves.real]]
        return Graphs(halves.bonds[: halves.real], graphs, lattice.energy_offset)
    lattice, offset = lattice.aligned(along_z=True), 0.0
    terms = list(zip(lattice.bonds, map(tuple, lattice.tensors.diagonal(0, 1, 2)), strict=True))
    for site, (count, ion) in enumerate(zip(lattice.halves, lattice.single_ions, strict=True)):
        terms.append(((site, site), tuple(diagonal := within_ion(ion))))
        offset += count * ion.trace() / 4 + count * (count - 1) / 8 * (2 * ion[2, 2] - diagonal[2])
    most = MOST_LEAN if _has_frustrated_ising(lattice) else 1.0
    broken = {
        (x, y, z): _breakup(float(x), float(y), float(z), most)
        for x, y, z in {own for _, own in terms}
    }
    pairs = zip(pairs_between(lattice, [ends for ends, _ in terms]), terms, strict=True)
    rows = [(pair, graph) for own, (_, x) in pairs for pair in own for graph in broken[x]]
    ends, graphs = [pair for pair, _ in rows], [graph for _, graph in rows]
    freezing = np.repeat([x.rate * (x.kind == FREEZES and most < 1) for x in graphs], 2)
    offset += sum(x.rate for x in graphs) / 2
    return Graphs(ends, graphs, float(offset), float(np.bincount(np.ravel(ends), freezing).max()))
