"""Steps toward the tilt of the least variance (docs/method.md, "The tilt")."""

import math

import torch
from torch import Tensor

from ...samplers.tilt import Tilt
from .product import Product

# A noisy step ends at these tilts.
LOWEST = Tilt(1.95, 0.7, 0.55, 0.4)
HIGHEST = Tilt(3.2, 1.03, 1.05, 1.05)
# Counting triangles slows the sweep. They must remove this much of the log weight's variance.
MIN_TRIANGLE_GAIN = 0.03
RIDGE = 0.05  # damps the step along counts that hardly vary
# A tilt weighs this many of the counts.
LOOPS_AND_ORDER = 2
WITH_TRIANGLES = 4


def _step(counts: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """Return the change of a tilt's logs that moves the `counts` as `weight` does, and its size."""
    centred = counts - counts.mean(1, keepdim=True)
    ridge = RIDGE * torch.eye(len(counts), device=counts.device)
    step = torch.linalg.solve(centred @ centred.T / len(weight) + ridge, centred @ weight)
    return step, float(step @ centred @ weight)


def counts_that_pay(product: Product) -> int:
    weight = product.soft_size / len(product.soft_size)
    gain = _step(product.counts, weight)[1] - _step(product.counts[:LOOPS_AND_ORDER], weight)[1]
    return WITH_TRIANGLES if gain > MIN_TRIANGLE_GAIN else LOOPS_AND_ORDER


def tilt_toward(tilt: Tilt, product: Product, used: int) -> tuple[Tilt, float]:
    """Take a Newton step to the tilt under which the `used` counts have the squared weights' means.

    Weights that rest on few samples are raised to a lower power, which in the limit is a
    regression of their logs. Also returns ln of their relative variance under `tilt`.
    """
    log_weight = product.soft_size + tilt.log_weight(product.counts)
    power = 2.0
    fewest = min(max(25, len(log_weight) / 20), len(log_weight) / 2)
    while (weight := (power * log_weight).softmax(0)).square().sum() * fewest > 1:
        power *= 0.8
    steps = [*_step(product.counts[:used], weight / power)[0].tolist(), 0.0, 0.0]
    bounded = zip(tilt.logs, steps, LOWEST.logs, HIGHEST.logs, strict=False)
    exponent = math.log(float(weight.square().sum()) * len(weight)) / power**2
    return Tilt.of([min(max(x + step, low), high) for x, step, low, high in bounded]), exponent
