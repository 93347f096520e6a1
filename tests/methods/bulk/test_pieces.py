"""A crystal whose parts no bond joins."""

import math

import pytest

import ncv_torch
from ncv_torch.methods.bulk.reduction import distinct_pieces, reduced
from ncv_torch.readers.names import Request

from helpers import CASES


def two_layers(tmp_path, first, second):
    """Two planes, each with its bonds as pairs of an offset and a coupling."""
    bonds = "".join(
        f"[[bond]]\nsites = [{k}, {k}]\noffset = {offset}\nJ = {coupling}\n"
        for k, layer in enumerate((first, second))
        for offset, coupling in layer
    )
    sites = "site = [{position = [0, 0]}, {position = [0.13, 0.29]}]\n"
    (tmp_path / "a.toml").write_text(f"cell = [[1, 0], [0, 1]]\n{sites}{bonds}")
    return Request(tmp_path / "a.toml").crystal()


RECTANGLE = [([1, 0], 1), ([0, 1], 2)]


@pytest.mark.parametrize(
    ("second", "kinds"),
    [
        (RECTANGLE, 1),
        ([([1, 0], 2), ([0, -1], 1)], 1),
        ([([1, 1], 1), ([0, 1], 2)], 1),
        ([([1, 0], -1), ([0, 1], 2)], 2),
        ([([1, 0], -1), ([0, 1], -2)], 2),
        ([([1, 0], 1), ([0, 1], 2.001)], 2),
        ([([1, 0], [1, 1, -1]), ([0, 1], 2)], 2),
        ([([1, 0], 1)], 2),
    ],
)
def test_pieces_are_equal_only_if_all_their_terms_are(second, kinds, tmp_path):
    crystal = two_layers(tmp_path, RECTANGLE, second)
    assert [x.share for x in distinct_pieces(crystal)] == [1 / kinds] * kinds
    assert len(reduced(crystal).basis) == kinds


def test_chains_whose_couplings_differ_in_sign():
    [result] = ncv_torch.measure(
        lattice=CASES / "bulk/pm_chains.toml", size="bulk", beta=1, observables="susceptibility"
    ).results
    chi = result["susceptibility"]
    assert abs(chi.mean - 0.252400) < 3 * chi.total_error + 1e-6
    assert chi.total_error < 5e-4


def test_dimers_whose_couplings_differ_in_sign():
    [result] = ncv_torch.measure(
        lattice=CASES / "bulk/pm_dimers.toml",
        size="bulk",
        beta=2,
        observables="susceptibility",
    ).results
    truth = sum(2 / (3 + math.exp(2 * coupling)) for coupling in (1, -1)) / 2
    chi = result["susceptibility"]
    assert truth == pytest.approx(0.415200, abs=1e-6)
    assert abs(chi.mean - truth) < 3 * chi.total_error + 1e-9
    assert chi.total_error < 5e-4
