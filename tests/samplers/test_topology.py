import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ncv_torch import Lattice, make_lattice
from ncv_torch.magnets.symmetry import bond_permutations
from ncv_torch.models.features import FeatureMaker
from ncv_torch.samplers.augmentation import augment
from ncv_torch.samplers.topology.graph import Graph
from ncv_torch.samplers.topology.loops import trace_loops, winding
from ncv_torch.samplers.topology.pairing import append, rotate

from helpers import MIXED_FIVE, RING, SAWTOOTH, pad, random_strings, trace, weight

LATTICES = [make_lattice(x) for x in ("triangular:3x3", "kagome:2x2", RING, SAWTOOTH)] + [
    MIXED_FIVE
]
by_lattice = pytest.mark.parametrize("lattice", LATTICES, ids=lambda lattice: lattice.name)


@st.composite
def magnets_and_strings(draw):
    sites = draw(st.integers(2, 9))
    pairs = [(i, j) for i in range(sites) for j in range(i)]
    bonds = draw(st.lists(st.sampled_from(pairs), min_size=1, max_size=12, unique=True))
    couplings = tuple(draw(st.sampled_from([1.0, -1.0, 0.4, -2.5])) for _ in bonds)
    string = draw(st.lists(st.integers(0, len(bonds) - 1), max_size=25))
    return Lattice("random", sites, tuple(bonds), couplings), string


def test_the_plain_tracer_equals_matrix_traces():
    swap = torch.eye(32, dtype=torch.float64).view([2] * 5 + [32])
    operators = []
    for (i, j), coupling in zip(MIXED_FIVE.bonds, MIXED_FIVE.couplings, strict=True):
        exchange = swap.transpose(i, j).reshape(32, 32)
        operators.append(torch.eye(32) - exchange if coupling > 0 else exchange)
    for row in random_strings(MIXED_FIVE, 200, 12).tolist():
        string = [bond for bond in row if bond >= 0]
        product = functools.reduce(
            torch.matmul, (operators[b] for b in string), torch.eye(32).double()
        )
        loops, sign = trace(MIXED_FIVE, string)
        assert product.trace() == sign * 2**loops


@given(magnets_and_strings())
def test_batched_topology_equals_the_plain_tracer_on_every_prefix(case):
    lattice, string = case
    graph = Graph(lattice)
    strings = pad([string, string + [0]])
    found = graph(strings)
    loops = lattice.sites + torch.nn.functional.pad(found.change[0], (1, 0)).cumsum(0)
    for step in range(len(string) + 1):
        assert (loops[step], 1 - 2 * found.parity[0, step]) == trace(lattice, string[:step])
    assert graph.log_weight(strings, found.loops, 1.7)[0].exp() == pytest.approx(
        abs(weight(lattice, string, 1.7))
    )
    candidates = graph.changes(found.pairing[:, 0, -1:])[:, 0].tolist()
    assert candidates == [trace(lattice, [*string, b])[0] - loops[-1] for b in range(graph.bonds)]


@given(magnets_and_strings(), st.floats(0, 0.999))
def test_invariants_of_a_pairing(case, fraction):
    lattice, string = case
    graph = Graph(lattice)
    strings = pad([string])
    found = [
        graph(x) for x in (strings, rotate(strings, torch.tensor([fraction])), strings.flip(1))
    ]
    pairing = found[0].pairing[:, 0, -1]
    points = torch.arange(2 * lattice.sites)
    assert (pairing[pairing] == points).all()
    assert (pairing != points).all()
    invariants = {
        (int(x.loops), int(x.parity[0, -1]), float(winding(trace_loops(x.pairing[:, :, -1]))))
        for x in found
    }
    assert len(invariants) == 1
    assert lattice.frustrated or not found[0].parity.any()


@by_lattice
def test_augmentation_keeps_weight_and_sign(lattice):
    strings = random_strings(lattice, 100, 20)
    moved = augment(strings, bond_permutations(lattice), torch.Generator().manual_seed(0))
    assert (moved != strings).any(1).float().mean() > 0.6
    for before, after in zip(strings.tolist(), moved.tolist(), strict=True):
        one, other = (weight(lattice, [b for b in row if b >= 0], 2.0) for row in (before, after))
        assert one == pytest.approx(other, rel=1e-12, abs=0)


def after_each_bond(graph, pairing):
    """Return the pairings [2N, B * Z] after each bond."""
    count = pairing.shape[1]
    ends = graph.ends[:, :-1].repeat_interleave(count, 1)
    return append(pairing.repeat(1, graph.bonds), ends, graph.swap[:-1].repeat_interleave(count))


def one_step(graph, pairing, values=1.0):
    """The sums over the next bond of its weight, and of its signed weight times `values`."""
    change = graph.changes(pairing)
    step = graph.share * 2**change
    return step.sum(0), (step * (1 - 2 * (change == 0)) * values).sum(0)


@pytest.mark.parametrize(
    "lattice", [*LATTICES, make_lattice("triangular:5x4")], ids=lambda x: x.name
)
def test_the_closed_form_look_ahead_equals_brute_force(lattice):
    graph = Graph(lattice)
    pairing = graph(random_strings(lattice, 30, 4 * lattice.sites)).pairing[:, :, -1].contiguous()
    seen = FeatureMaker(lattice, second_look=True)(pairing, spins=True)
    once = after_each_bond(graph, pairing)
    twice = after_each_bond(graph, once)
    total, signed = one_step(graph, once)
    wound = winding(trace_loops(once))
    two_steps = one_step(graph, once, one_step(graph, twice)[1].view(graph.bonds, -1))[1]
    wound_later = one_step(graph, once, winding(trace_loops(twice)).view(graph.bonds, -1))[1]

    def same(closed, brute, tolerance=1e-5):
        torch.testing.assert_close(closed.flatten(), brute, atol=tolerance, rtol=tolerance)

    same(seen.outlook.change, graph.changes(pairing).flatten())
    same(seen.outlook.total, total)
    same(seen.outlook.signed, signed)
    same(seen.outlook.winding, wound)
    same(seen.outlook.signed**2 + seen.drift[1] + seen.coupled, two_steps)
    same(seen.drift[2] + seen.unwound, wound_later - signed * wound, 0.03)  # a difference quotient
