"""The estimators by name."""

from dataclasses import replace

import torch

from ..runtime.device import halved
from .auto import compare
from .interface import Allowance, Choices, Estimator, Setup
from .loopwise.estimator import Loopwise
from .network import Network
from .plain import Plain

ESTIMATORS: dict[str, type[Estimator]] = {kind.name: kind for kind in (Plain, Network, Loopwise)}


def choose(setup: Setup, allowance: Allowance | None) -> Choices:
    """Let an estimator prepare, on as many pilot chains as fit. It may pass the work to another."""
    while True:
        try:
            if setup.options.estimator == "auto":
                return compare(list(ESTIMATORS.values()), setup, allowance)
            return ESTIMATORS[setup.options.estimator].prepare(setup, allowance)
        except torch.OutOfMemoryError as error:
            most = halved(setup.pilots(setup.most_pilots), "pilot chains at most", error)
            setup = replace(setup, most_pilots=most)


def make_estimator(setup: Setup, choices: Choices) -> Estimator:
    return ESTIMATORS[choices["estimator"]](setup, choices)
