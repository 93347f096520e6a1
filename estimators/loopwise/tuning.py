"""The settings of the loop-wise estimator, found on pilot chains."""

import math
from dataclasses import astuple
from typing import NamedTuple

from ...analysis.reach import FEWEST_EFFECTIVE
from ...runtime.device import GPU_SPEED
from ...samplers.sizes import sweep_seconds
from ...samplers.streams import Purpose
from ...samplers.tilt import LEVEL, Tilt
from ...samplers.warm_up import warm_up
from ...samplers.wiring import Wiring
from ..columns import Columns
from ..interface import Allowance, Choices, Setup
from ..wilson.traces import Matrices
from .cells import Cells
from .newton import LOOPS_AND_ORDER, counts_that_pay, tilt_toward
from .product import Product, footprint, memory, multiply


class Resolution(NamedTuple):
    """Smaller cells and longer walks cost more, and leave less noise."""

    cell: float
    effort: float


RESOLUTIONS = (
    Resolution(0.25, 0.35),
    Resolution(0.125, 0.3),
    Resolution(0.08, 0.4),
    Resolution(0.05, 0.5),
    Resolution(0.03, 0.7),
)
USUAL = 1  # the resolution at which the search begins
# More steps or sweeps would only bring the tilt nearer to a flat optimum.
NEWTON_STEPS = 2
SWEEPS_A_STEP = 3
MIN_TIME_GAIN = 0.1  # of ln of the time to an error. A smaller one is the pilot's noise
PILOT_SHARE = 1 / 400  # chains for each sample of the run. Each is weighed about ten times
SEARCH_SHARE = 0.2  # of a run's time, after which no further resolution is tried


def tune(setup: Setup, allowance: Allowance | None) -> Choices:
    """Choose the tilt, the cell and the effort. Stored samples cannot be tilted."""
    pilot = TiltPilot(setup, allowance)
    used = pilot.find_tilt() if allowance and not setup.options.tilt else 0
    level, product = pilot.find_resolution()
    tilt = pilot.tilt
    (last, exponent) = tilt_toward(pilot.tilt, product, used or LOOPS_AND_ORDER)
    if used:  # half of one more step, which averages the noise of the last two
        between = Tilt.of([(a + b) / 2 for a, b in zip(tilt.logs, last.logs, strict=True)])
        tilt = Tilt(*(round(x, 4) for x in astuple(between)))
    fewest = 192 if allowance is None or allowance.seconds == math.inf else pilot.fewest
    wanted = setup.chains(
        lambda x: min(max(x / 100, fewest), 2048), pilot.samples, 2 * pilot.footprint
    )
    return pilot.resolution(level)._asdict() | {
        "tilt": [tilt.y, tilt.z],
        "triangle_tilt": [tilt.two, tilt.three],
        "exponent": exponent,
        "cost": product.seconds,
        "bridge_chains": setup.pilots(wanted),
    }


class TiltPilot:
    """Chains that are dropped once the settings are found."""

    def __init__(self, setup: Setup, allowance: Allowance | None) -> None:
        problem = setup.problem
        self.problem = problem
        self.options = setup.options
        self.allowance = allowance
        self.tilt = setup.options.tilt or LEVEL
        self.sweep = sweep_seconds(problem)
        guess = 6 * self.sweep / (1 if setup.device.type == "cpu" else GPU_SPEED)
        self.samples = allowance.expected(guess) if allowance else 1e4
        # Fewer than these would cost no less, since launching a sweep then takes the time.
        self.fewest = min(max(0.01 / self.sweep, 128), 400, max(self.samples / 25, 128))
        if allowance:  # three weighings must leave most of the time to the run
            self.fewest = min(self.fewest, max(allowance.seconds / guess / 60, 48))
        cells = Cells(Wiring(problem.lattice, setup.device), problem.beta, 0.08, True)
        self.footprint = footprint(cells)
        wanted = setup.chains(
            lambda x: min(max(PILOT_SHARE * x, self.fewest), 2048), self.samples, self.footprint
        )
        count = setup.pilots(
            wanted, 0 if setup.device.type == "cpu" else 3 * memory(cells, problem)
        )
        self.sampler = setup.sampler(count, Purpose.PILOT, self.tilt)
        self.columns = Columns(problem, (), setup.device)
        self.matrices = Matrices.of(problem, self.columns, setup.device)
        warm_up(self.sampler, sweeps=4 + self.sampler.ladder.least_sweeps // 2)

    def resolution(self, level: int) -> Resolution:
        cell, effort = RESOLUTIONS[level]
        return Resolution(self.options.cell or cell, self.options.effort or effort)

    def weigh(self, level: int) -> Product:
        (cell, effort) = self.resolution(level)
        sampler = self.sampler
        cells = Cells(sampler.wiring, self.problem.beta, cell, not self.problem.field)
        batch = sampler.batch()
        return multiply(
            sampler.wiring,
            batch,
            cells,
            effort,
            self.tilt,
            self.columns,
            sampler.generator,
            self.matrices,
        )

    def find_tilt(self) -> int:
        """Move the chains to a better tilt. Returns how many counts it weighs."""
        used = 0
        for _ in range(NEWTON_STEPS):
            product = self.weigh(USUAL)
            used = used or counts_that_pay(product)
            self.tilt, _ = tilt_toward(self.tilt, product, used)
            self.sampler.bias(self.tilt)
            self.sampler.sweep(SWEEPS_A_STEP)
        return used

    def find_resolution(self) -> tuple[int, Product]:
        """Go finer, and in a long run also coarser, for as long as that saves time."""
        best = USUAL
        products = {USUAL: self.weigh(USUAL)}
        if (self.options.cell and self.options.effort) or self._hopeless(products[best]):
            return best, products[best]
        least = self._log_time(best, products[best]) if self._has_time() else -math.inf
        for way in (1,) if self.samples < 2e5 else (1, -1):
            while 0 <= (level := best + way) < len(RESOLUTIONS) and level not in products:
                if not self._has_time():
                    break
                products[level] = self.weigh(level)
                if (found := self._log_time(level, products[level])) < least - MIN_TIME_GAIN:
                    best = level
                    least = found
        return best, products[best]

    def _has_time(self) -> bool:
        return not (self.allowance and self.allowance.spent(SEARCH_SHARE))

    def _hopeless(self, product: Product) -> bool:
        """Tell whether even the finest resolution, which about halves the exponent,
        is too little.
        """
        exponent = tilt_toward(self.tilt, product, LOOPS_AND_ORDER)[1]
        return exponent / 2 > math.log(max(self.samples / FEWEST_EFFECTIVE, 8))

    def _log_time(self, level: int, first: Product) -> float:
        """Return the log of the time to an error, up to a constant.

        A second weighing differs by the walks' noise alone.
        """
        weight = first.soft_size + self.tilt.log_weight(first.counts)
        again = self.weigh(level).soft_size - first.soft_size
        weight = (min(1.0, 1 / (float(weight.std()) or 1.0)) * (weight + again / 2)).softmax(0)
        noise = 0.35 * float(weight @ again.square())  # a half, less what heavy samples lack of it
        # That noise multiplies the weights, and adds to the energy that they multiply.
        return noise + math.log(1 + 3 * min(noise, 0.5)) + math.log(first.seconds + self.sweep)
