import math
from collections import Counter

import pytest
import torch

from ncv_torch import exact_values, make_lattice
from ncv_torch.magnets.momenta import momenta
from ncv_torch.magnets.symmetry import bond_permutations, pair_orbits

from helpers import RING, SAWTOOTH


def test_the_smallest_tori_have_the_authors_bond_order():
    assert make_lattice("triangular:3x1").bonds == ((0, 1), (1, 2), (2, 0))
    assert make_lattice("triangular:2x2").bonds == ((0, 1), (0, 2), (0, 3), (1, 3), (1, 2), (2, 3))
    assert make_lattice("square:3x3").bonds[:4] == ((0, 1), (1, 2), (2, 0), (3, 4))


@pytest.mark.parametrize(
    ("name", "sites", "first", "second", "frustrated"),
    [
        ("triangular:6x6", 36, 6, 6, True),
        ("square:6x4", 24, 4, 4, False),
        ("kagome:3x3", 27, 4, 4, True),
        ("honeycomb:4x4", 32, 3, 6, False),
        ("chain:7", 7, 2, 2, True),
        ("pyrochlore:3x3x3", 108, 6, 12, True),
    ],
)
def test_every_site_of_a_torus_has_all_its_neighbours(name, sites, first, second, frustrated):
    lattice = make_lattice(name, j2=0.25)
    neighbours = Counter(
        (site, j) for bond, j in zip(lattice.bonds, lattice.couplings, strict=True) for site in bond
    )
    assert neighbours == {
        (site, j): count for site in range(sites) for j, count in ((1.0, first), (0.25, second))
    }
    assert make_lattice(name).frustrated == frustrated


@pytest.mark.parametrize(
    "name",
    ["triangular:4x3", "square:2x3", "kagome:2x2", "honeycomb:3x2", "chain:5", "pyrochlore:2x1x2"],
)
def test_an_open_cluster_has_exactly_the_pairs_at_distance_one(name):
    lattice = make_lattice(name, periodic=False)
    places = lattice.geometry.positions
    near = {
        (i, j)
        for j in range(lattice.sites)
        for i in range(j)
        if abs(math.dist(places[i], places[j]) - 1) < 1e-9
    }
    assert {tuple(sorted(bond)) for bond in lattice.bonds} == near


def test_a_pair_that_the_wrap_repeats_keeps_its_first_coupling():
    assert make_lattice("chain:3", j2=0.5).couplings == (1.0, 1.0, 1.0)
    assert make_lattice("square:2x2", j2=0.5).couplings == (1.0,) * 4 + (0.5,) * 2


@pytest.mark.parametrize(
    ("spec", "order", "orbits"),
    [("triangular:2x2", 24, 1), ("triangular:6x6", 36 * 12, 6), (RING, 16, 4), (SAWTOOTH, 6, 4)],
)
def test_symmetries_are_found_from_the_graph(spec, order, orbits):
    lattice = make_lattice(spec)
    permutations = bond_permutations(lattice)
    couplings = torch.tensor(lattice.couplings)
    assert len(permutations) == order
    assert (couplings[permutations] == couplings).all()
    assert len(pair_orbits(lattice)[1].unique()) == orbits


def test_the_momenta_of_the_3x3_hold_the_zone_corner():
    lengths = momenta(make_lattice("triangular:3x3")).norm(dim=1)
    assert len(lengths) == 9
    assert lengths.max() == pytest.approx(4 * math.pi / 3)


@pytest.mark.parametrize(
    ("spec", "j2", "beta", "expected"),
    [
        (
            "triangular:3x1",
            0,
            10,
            (0.0134758898, 0.202138286, -0.249999847, 2.294266e-05, 0.833334353),
        ),
        (
            "triangular:3x3",
            0,
            3,
            (0.000102885399, 0.0036557443, -0.566007311, 0.21937204, 0.097113235),
        ),
        ("kagome:2x2", 0, 2, (0.0590103916, 1.24940065, -0.382189712, 0.172173709, 0.121486429)),
        (
            "square:4x3",
            0.5,
            2,
            (0.00021206964, 0.00579821056, -0.389211187, 0.330455755, 0.0854911674),
        ),
        (SAWTOOTH, 0, 4, (0.157115446, 2.60047339, -0.377139755, 0.370036484, 0.118916124)),
        (RING, 0, 4, (0.0322911269, 0.544104192, -0.176561245, 0.0594638523, 0.959542413)),
    ],
)
def test_exact_diagonalization_matches_reference_values(spec, j2, beta, expected):
    exact = exact_values(make_lattice(spec, j2), beta)
    found = (exact.sign, exact.order_sign, exact.energy, exact.specific_heat, exact.susceptibility)
    assert found == pytest.approx(expected, rel=1e-6)


def test_exact_correlations_obey_the_sum_rules():
    lattice = make_lattice(RING)
    exact = exact_values(lattice, 2.0, correlations=True)
    energy = sum(
        j * exact.correlation[bond]
        for bond, j in zip(lattice.bonds, lattice.couplings, strict=True)
    )
    assert energy / 8 == pytest.approx(exact.energy)
    assert 2.0 * exact.correlation.sum() / 3 / 8 == pytest.approx(exact.susceptibility)
