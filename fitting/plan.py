"""What is to be fitted, and what every way of fitting it shares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch

from ..magnets.anisotropy import Array
from ..magnets.lattice import Lattice
from ..magnets.unit_cell import UnitCell
from ..methods.bulk.reduction import distinct_pieces, reduced
from ..methods.context import Context
from ..methods.interface import Method
from ..methods.mps.blocks import Blocks, two_blocks
from ..methods.series.network import TensorNetwork
from ..readers.curve import Curve
from ..reports.fit_results import Comparison, Refinement
from .fit import Fit
from .fit_range import in_sound_range
from .forward.expansion import Networks
from .forward.interface import Forward
from .linear import Linear
from .parameters import Parameters
from .sample import FitOptions, Sample

T = TypeVar("T")
Refined = tuple[list[Comparison], Refinement]
WIDEST_G = 2.0  # the factor within which a refinement looks for g
# A field changes C by about the square of its Zeeman energy over T, which is 1% at this ratio.
FELT_BY_HEAT = 0.1
# The most states of two neighbouring blocks, with which a matrix product state leads a fit. One of
# 81, as for spins 1 with second neighbours, takes minutes for each run.
QUICK_STATES = 36


def feels_g(curve: Curve, lattice: Lattice) -> bool:
    """Tell whether a curve depends on g. That of C does so only in a field that matters."""
    assert lattice.laboratory is not None
    if curve.quantity != "C":
        return True
    zeeman = max(lattice.halves) * lattice.laboratory.kelvin_a_tesla * (curve.held or 0)
    return zeeman > FELT_BY_HEAT * min(curve.x)


class StoppedError(Exception):
    """A signal or the clock has ended a stage of the fit."""


@dataclass(frozen=True)
class Plan:
    parameters: Parameters
    cell: Linear[UnitCell] | None  # of a crystal or a torus
    curves: Sequence[Curve]
    options: FitOptions
    method: Callable[[Context], Method]
    method_name: str
    wanted: tuple[str, ...]
    is_crystal: bool

    @property
    def diagonalizes(self) -> bool:
        """Tell whether the user's method allows diagonalization in its place."""
        return self.method_name in ("auto", "exact") and not self.is_crystal

    @cached_property
    def is_chain(self) -> bool:
        """Tell whether the matrix product state can solve all of it, and quickly."""
        if not (self.is_crystal and self.cell):
            return False
        pieces = [x.crystal for x in distinct_pieces(self.cell.example)]
        if not all(len(x.cell) == 1 and two_blocks(x) for x in pieces):
            return False
        return all(math.prod(Blocks.of(x, True).dimensions) <= QUICK_STATES for x in pieces)

    @property
    def only_series(self) -> bool:
        return self.method_name == "series"

    @property
    def networks(self) -> Networks | None:
        """Return the networks of the series by the couplings, if the series may serve."""
        lattice = self.parameters.lattice
        is_wanted = self.only_series or (
            self.method_name == "auto" and self.is_crystal and not self.is_chain
        )
        is_able = (
            self.parameters.kelvin.any()
            and not lattice.anisotropy
            and len(set(lattice.halves)) == 1
        )
        return self._network if is_wanted and is_able else None

    def _network(self, values: Array, edges: int) -> TensorNetwork:
        if self.is_crystal and self.cell and (crystal := reduced(self.cell.at(values))).cell:
            return TensorNetwork.of_crystal(crystal, edges)
        return TensorNetwork.of_lattice(self.parameters.linear.at(values), edges)

    @cached_property
    def sample(self) -> Sample:
        lattice = self.parameters.lattice
        return Sample(self.parameters, self.options, any(feels_g(x, lattice) for x in self.curves))

    def fit(self, forward: Forward, coldest: float = 0.0, widest_g: float = WIDEST_G) -> Fit:
        others = [[1 / widest_g, widest_g]] if self.sample.fits_g else []
        if self.options.free_spins:
            others.append([-1.0, 1.0])
        bounds = torch.tensor(np.c_[self.parameters.bounds, np.reshape(others, (-1, 2)).T])
        return Fit(forward, self.sample, self.curves, bounds, coldest)

    def in_range(self, forward: Forward, descend: Callable[[Fit], object]) -> Fit:
        """Return the fit that `descend` makes. A crystal's may leave out its coldest points."""

        def fitted(coldest: float) -> Fit:
            fit = self.fit(forward, coldest)
            if not coldest:
                fit.check_points()
            if fit.measured > fit.unknowns:
                descend(fit)
            return fit

        return in_sound_range(fitted) if self.is_crystal else fitted(0.0)


def alone(context: Context, work: Callable[[], T]) -> T:
    """Let the first rank do work that a signal ends at once."""
    if (found := context.ranks.on_first(partial(context.stop.attempt, work))) is None:
        context.stop.cut_short = True
        raise StoppedError
    return found
