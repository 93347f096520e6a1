"""The search behind the map of the reach, on a made-up magnet whose edge is known."""

import math

import pytest

from ncv_torch.tools.reproduce import reach


def needs(beta):
    return 5 * math.exp(2 * beta**3)


def made_up_run(name, settings, beta, seconds, target=None):
    found = {"beta": beta, "seconds": min(needs(beta), seconds), "met": needs(beta) <= seconds}
    if needs(beta) > 20 * seconds:
        return found | {"chi": None}
    return found | {"chi": 0.1, "exponent": 2 * beta**3, "needs": needs(beta)}


@pytest.mark.parametrize("start", [0.6, 1.1, 2.0])
@pytest.mark.parametrize("estimator", reach.ESTIMATORS)
def test_the_search_ends_just_warm_of_the_edge(monkeypatch, estimator, start):
    monkeypatch.setattr(reach, "_run", made_up_run)
    edge = (math.log(reach.SECONDS / 5) / 2) ** (1 / 3)
    found = reach.search("made-up", {"estimator": estimator}, start, 1)
    assert 0.88 * edge < found["coldest"]["beta"] < edge
