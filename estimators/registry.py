"""The estimators by name."""

from .interface import Allowance, Choices, Estimator, Setup
from .network import Network
from .plain import Plain

ESTIMATORS: dict[str, type[Estimator]] = {kind.name: kind for kind in (Plain, Network)}


def choose(name: str, setup: Setup, allowance: Allowance | None) -> Choices:
    """Let an estimator prepare. It may pass the work to another."""
    return ESTIMATORS[name].prepare(setup, allowance)


def make_estimator(setup: Setup, choices: Choices) -> Estimator:
    return ESTIMATORS[choices["estimator"]](setup, choices)
