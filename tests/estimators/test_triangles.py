"""The tilt away from frustrated triangles."""

import itertools
import math

import pytest
import torch

import ncv_torch
from ncv_torch import Lattice, make_lattice
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.tilt import Tilt, counts_of
from ncv_torch.samplers.triangles import Triangles

from helpers import assert_agrees

# Of its four triangles, the two with the bond (0, 1) are not frustrated.
TETRAHEDRON = Lattice(
    "uneven", 4, tuple(itertools.combinations(range(4), 2)), (-0.9, 1.0, 0.8, 1.2, 0.5, 1.1)
)


@pytest.mark.parametrize(
    "lattice", [TETRAHEDRON, make_lattice("triangular:4x4"), make_lattice("square:4x4", j2=0.3)]
)
def test_the_counts_equal_those_of_a_search_through_all_triples(lattice):
    sampler = Sampler(lattice, 1.5, 6, 1)
    sampler.sweep(4)
    strings = sampler.strings()
    expected = torch.zeros(4, 6, dtype=torch.float64)
    weakest = {
        sides: min(abs(lattice.couplings[b]) for b in sides)
        for sides in itertools.combinations(range(len(lattice.bonds)), 3)
        if len({site for b in sides for site in lattice.bonds[b]}) == 3
        and math.prod(lattice.couplings[b] for b in sides) > 0
    }
    for (sides, weight), (k, string) in itertools.product(weakest.items(), enumerate(strings)):
        expected[len(set(sides) & set(string.tolist())), k] += weight / max(weakest.values())
    assert expected[2:].sum(1).min() > 0
    torch.testing.assert_close(Triangles(lattice, strings.device).count(strings), expected[2:])


@pytest.mark.parametrize("lattice", [TETRAHEDRON, make_lattice("kagome:2x2")])
def test_tilted_chains_with_their_weights_have_the_triangles_of_level_ones(lattice):
    means = []
    variances = []
    for tilt in (Tilt(), Tilt(2, 1, 0.75, 0.5)):
        sampler = Sampler(lattice, 1.5, 10_000, 1, tilt=tilt)
        sampler.grow(40)
        sampler.sweep(10)
        counts = counts_of(sampler.batch(), torch.zeros(10_000), sampler.wiring.triangles)
        weight = tilt.log_weight(counts).softmax(0)
        means.append(counts[1:] @ weight)
        variances.append((counts[1:] - means[-1][:, None]).square() @ weight.square())
    error = sum(variances).sqrt()
    assert ((means[1] - means[0]).abs() < 4 * error).all()
    assert (error < 0.06 * means[0]).all()


def test_an_estimate_undoes_the_tilt():
    [result] = ncv_torch.measure(
        lattice=TETRAHEDRON, beta=2, samples=1e4, seed=1, estimator="loopwise", tilt="2,1,0.7,0.45"
    ).results
    assert result.record.diagnostics[0]["triangle_tilt"] == [0.7, 0.45]
    assert_agrees(result["energy"], 0.01)
    assert_agrees(result["sign"], 0.03 * result["sign"].exact)
