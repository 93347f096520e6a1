"""The settings of the loop-wise estimator, found on pilot chains."""

import math
from dataclasses import astuple

import torch
from torch import Tensor

from ...analysis.reach import FEWEST_EFFECTIVE
from ...samplers.sizes import sweep_seconds
from ...samplers.streams import Purpose
from ...samplers.tilt import LEVEL, Tilt
from ...samplers.warm_up import warm_up
from ...samplers.wiring import Wiring
from ..columns import Columns
from ..interface import Allowance, Choices, Setup
from .cells import Cells
from .product import Product, footprint, multiply

# The weight of a cell and the effort, from the cheapest to the finest.
LADDER = ((0.25, 0.35), (0.125, 0.3), (0.08, 0.4), (0.05, 0.5), (0.03, 0.7))
FIRST_RUNG = 1
TILT_STEPS, SWEEPS_A_STEP = 3, 3
CLEARLY = 0.1  # the optimum is flat, and a pilot is noisy
PILOT_SHARE = 1 / 400  # chains for each sample of the run. Each is weighed about ten times
LOWEST, HIGHEST = Tilt(1.95, 0.7, 0.55, 0.4), Tilt(3.2, 1.03, 1.05, 1.05)  # of a tuned tilt
WORTH = 0.03  # the variance of the log weight that the triangles must remove, to pay for their time


def _step(traits: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """The change of a tilt's logs that moves the `traits` as `weight` does, and its size."""
    centred = traits - traits.mean(1, keepdim=True)
    ridge = 0.05 * torch.eye(len(traits), device=traits.device)
    step = torch.linalg.solve(centred @ centred.T / len(weight) + ridge, centred @ weight)
    return step, float(step @ centred @ weight)


def traits_that_pay(product: Product) -> int:
    """4 if the triangles explain enough of the weights, and else 2."""
    weight = product.soft_size / len(product.soft_size)
    gain = _step(product.traits, weight)[1] - _step(product.traits[:2], weight)[1]
    return 4 if gain > WORTH else 2


def tilt_toward(tilt: Tilt, product: Product, count: int) -> tuple[Tilt, float]:
    """A Newton step to the tilt whose first `count` traits have the means that the squared weights
    give them.

    That tilt has the least variance. Weights that rest on few samples are tempered, which in the
    limit is a regression of their logs. Also returns ln of their relative variance under `tilt`.
    """
    log_weight = product.soft_size + tilt.log_weight(product.traits)
    power, fewest = 2.0, max(25, len(log_weight) / 20)
    while (weight := (power * log_weight).softmax(0)).square().sum() * fewest > 1:
        power *= 0.8
    steps = [*_step(product.traits[:count], weight / power)[0].tolist(), 0.0, 0.0]
    bounded = zip(tilt.logs, steps, LOWEST.logs, HIGHEST.logs, strict=False)
    exponent = math.log(float(weight.square().sum()) * len(weight)) / power**2
    return Tilt.of([min(max(x + step, low), high) for x, step, low, high in bounded]), exponent


def tune(setup: Setup, allowance: Allowance | None) -> Choices:
    """The tilt, the cell and the effort. Stored samples cannot be tilted."""
    problem, options = setup.problem, setup.options
    sweep = sweep_seconds(problem)
    guess = 6 * sweep / (1 if setup.device.type == "cpu" else 100)
    samples = allowance.expected(guess) if allowance else 1e4
    tilt = options.tilt or LEVEL
    fewest = min(max(0.01 / sweep, 128), 400, max(samples / 25, 128))  # which cost about a launch
    size = footprint(Cells(Wiring(problem.lattice, setup.device), problem.beta, 0.08, True))
    chains = setup.chains(lambda x: min(max(PILOT_SHARE * x, fewest), 2048), samples, size)
    sampler = setup.sampler(chains, Purpose.PILOT, tilt)
    columns = Columns(problem, (), setup.device)

    def rung(number: int) -> tuple[float, float]:
        return options.cell or LADDER[number][0], options.effort or LADDER[number][1]

    def weighed(number: int) -> Product:
        cell, effort = rung(number)
        cells = Cells(sampler.wiring, problem.beta, cell, not problem.field)
        return multiply(
            sampler.wiring, sampler.batch(), cells, effort, tilt, columns, sampler.generator
        )

    def badness(number: int, first: Product) -> float:
        """ln of the time to an error, up to a constant.

        Two weighings differ by their noise alone.
        """
        weight = first.soft_size + tilt.log_weight(first.traits)
        again = weighed(number).soft_size - first.soft_size
        weight = (min(1.0, 1 / (float(weight.std()) or 1.0)) * (weight + again / 2)).softmax(0)
        noise = 0.35 * float(weight @ again.square())  # a half, less what heavy samples lack of it
        # The walk's noise multiplies the weights, and adds to the energy that they multiply.
        return noise + math.log(1 + 3 * min(noise, 0.5)) + math.log(first.seconds + sweep)

    warm_up(sampler, sweeps=4 + sampler.ladder.least_sweeps // 2)
    count = 0
    for _ in range(TILT_STEPS - 1 if allowance and not options.tilt else 0):
        product = weighed(FIRST_RUNG)
        count = count or traits_that_pay(product)
        tilt, _ = tilt_toward(tilt, product, count)
        sampler.bias(tilt)
        sampler.sweep(SWEEPS_A_STEP)

    best, products = FIRST_RUNG, {FIRST_RUNG: weighed(FIRST_RUNG)}
    directions = () if options.cell and options.effort else (1,) if samples < 2e5 else (1, -1)
    # The finest rung about halves the exponent. If that is too little, a search only wastes time.
    if tilt_toward(tilt, products[best], 2)[1] / 2 > math.log(max(samples / FEWEST_EFFECTIVE, 8)):
        directions = ()
    least = badness(best, products[best]) if directions else math.inf
    for direction in directions:
        while 0 <= (number := best + direction) < len(LADDER) and number not in products:
            products[number] = weighed(number)
            if (found := badness(number, products[number])) < least - CLEARLY:
                best, least = number, found

    product = products[best]
    last, exponent = tilt_toward(tilt, product, count or 2)
    if count:
        between = Tilt.of([(a + b) / 2 for a, b in zip(tilt.logs, last.logs, strict=True)])
        tilt = Tilt(*(round(x, 4) for x in astuple(between)))
    cell, effort = rung(best)
    return {
        "tilt": [tilt.y, tilt.z],
        "triangle_tilt": [tilt.two, tilt.three],
        "cell": cell,
        "effort": effort,
        "exponent": exponent,
        "cost": product.seconds,
        "bridge_chains": setup.chains(lambda x: min(max(x / 100, 192), 2048), samples, 2 * size),
    }
