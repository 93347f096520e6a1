"""The estimators by name."""

from .auto import compare
from .interface import Allowance, Choices, Estimator, Setup
from .loopwise.estimator import Loopwise
from .network import Network
from .plain import Plain

ESTIMATORS: dict[str, type[Estimator]] = {kind.name: kind for kind in (Plain, Network, Loopwise)}


def choose(name: str, setup: Setup, allowance: Allowance | None) -> Choices:
    """Let an estimator prepare. It may pass the work to another."""
    if name == "auto":
        return compare(list(ESTIMATORS.values()), setup, allowance)
    return ESTIMATORS[name].prepare(setup, allowance)


def make_estimator(setup: Setup, choices: Choices) -> Estimator:
    return ESTIMATORS[choices["estimator"]](setup, choices)
