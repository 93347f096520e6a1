"""The settings of the loop-wise estimator, found on pilot chains."""

import math

import torch
from torch import Tensor

from ...samplers.sizes import sweep_seconds
from ...samplers.streams import Purpose
from ...samplers.tilt import LEVEL, Tilt
from ...samplers.warm_up import warm_up
from ..columns import Columns
from ..interface import Allowance, Choices, Setup
from .cells import Cells
from .product import Product, multiply

# The weight of a cell and the effort, from the cheapest to the finest.
LADDER = ((0.25, 0.35), (0.125, 0.3), (0.08, 0.4), (0.05, 0.5), (0.03, 0.7))
FIRST_RUNG = 1
TILT_STEPS, SWEEPS_A_STEP = 3, 3
CLEARLY = 0.1  # the optimum is flat, and a pilot is noisy
PILOT_SHARE = 1 / 400  # chains for each sample of the run. Each is weighed about ten times


def tilt_toward(tilt: Tilt, loops: Tensor, order: Tensor, log_size: Tensor) -> tuple[Tilt, float]:
    """A Newton step to the tilt whose loops and order have the means that the squared weights give
    them.

    That tilt has the least variance. Weights that rest on few samples are tempered, which in the
    limit is a regression of their logs. Also returns ln of their relative variance under `tilt`.
    """
    log_weight = log_size + tilt.log_weight(loops, order)
    power, fewest = 2.0, max(25, len(order) / 20)
    while (weight := (power * log_weight).softmax(0)).square().sum() * fewest > 1:
        power *= 0.8
    centred = torch.stack([loops, order])
    centred = centred - centred.mean(1, keepdim=True)
    covariance = centred @ centred.T / len(weight) + 0.05 * torch.eye(2, device=order.device)
    log_y, log_z = torch.linalg.solve(covariance, centred @ weight / power).tolist()
    y, z = tilt.y * math.exp(log_y), tilt.z * math.exp(log_z)
    exponent = math.log(float(weight.square().sum()) * len(weight)) / power**2
    return Tilt(min(max(y, 2.0), 3.2), min(max(z, 0.7), 1.03)), exponent


def tune(setup: Setup, allowance: Allowance | None) -> Choices:
    """The tilt, the cell and the effort. Stored samples cannot be tilted."""
    problem, options = setup.problem, setup.options
    sweep = sweep_seconds(problem)
    guess = 6 * sweep / (1 if setup.device.type == "cpu" else 100)
    samples = allowance.expected(guess) if allowance else 1e4
    tilt = options.tilt or LEVEL
    sampler = setup.sampler(int(min(max(PILOT_SHARE * samples, 128), 2048)), Purpose.PILOT, tilt)
    columns = Columns(problem, (), setup.device)

    def rung(number: int) -> tuple[float, float]:
        return options.cell or LADDER[number][0], options.effort or LADDER[number][1]

    def weighed(number: int) -> Product:
        cell, effort = rung(number)
        cells = Cells(sampler.wiring, problem.beta, cell, not problem.field)
        return multiply(sampler.wiring, sampler.batch(), cells, effort, columns, sampler.generator)

    def badness(number: int, first: Product) -> float:
        """ln of the time to an error, up to a constant.

        Two weighings differ by their noise alone.
        """
        weight = first.soft_size + tilt.log_weight(first.loops, sampler.order)
        again = weighed(number).soft_size - first.soft_size
        weight = (min(1.0, 1 / (float(weight.std()) or 1.0)) * (weight + again / 2)).softmax(0)
        noise = 0.35 * float(weight @ again.square())  # a half, less what heavy samples lack of it
        # The walk's noise multiplies the weights, and adds to the energy that they multiply.
        return noise + math.log(1 + 3 * min(noise, 0.5)) + math.log(first.seconds + sweep)

    warm_up(sampler, sweeps=4 + sampler.ladder.least_sweeps // 2)
    for _ in range(TILT_STEPS - 1 if allowance and not options.tilt else 0):
        product = weighed(FIRST_RUNG)
        tilt, _ = tilt_toward(tilt, product.loops, sampler.order, product.soft_size)
        sampler.bias(tilt)
        sampler.sweep(SWEEPS_A_STEP)

    best, products = FIRST_RUNG, {FIRST_RUNG: weighed(FIRST_RUNG)}
    least = badness(best, products[best])
    for direction in () if options.cell and options.effort else (1,) if samples < 2e5 else (1, -1):
        while 0 <= (number := best + direction) < len(LADDER) and number not in products:
            products[number] = weighed(number)
            if (found := badness(number, products[number])) < least - CLEARLY:
                best, least = number, found

    product = products[best]
    last, exponent = tilt_toward(tilt, product.loops, sampler.order, product.soft_size)
    if allowance and not options.tilt:
        tilt = Tilt(round((tilt.y * last.y) ** 0.5, 4), round((tilt.z * last.z) ** 0.5, 4))
    cell, effort = rung(best)
    return {
        "tilt": [tilt.y, tilt.z],
        "cell": cell,
        "effort": effort,
        "exponent": exponent,
        "cost": product.seconds,
        "bridge_chains": int(min(max(samples / 100, 128), 2048)),
    }
