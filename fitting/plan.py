"""What is to be fitted, and what every way of fitting it shares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch

from ..magnets.lattice import Lattice
from ..methods.context import Context
from ..methods.interface import Method
from ..readers.curve import Curve
from ..reports.fit_results import Comparison, Refinement
from .fit import Fit
from .fit_range import in_sound_range
from .forward.expansion import Networks
from .forward.interface import Forward
from .forward.multiplets import Multiplets
from .forward.tensors import Tensors
from .parameters import Named, Parameters
from .sample import Options, Sample

T = TypeVar("T")
Refined = tuple[list[Comparison], Refinement]
# The most states that are diagonalized at every step of a search: with isotropic exchange, where
# the largest block of total spin then has some 600, and with anisotropy.
ISOTROPIC_STATES, ANISOTROPIC_STATES = 10_000, 2500
WIDEST_G = 2.0  # the factor within which a refinement looks for g
# A field changes C by about the square of its Zeeman energy over T, which is 1% at this ratio.
FELT_BY_HEAT = 0.1


def feels_g(curve: Curve, lattice: Lattice) -> bool:
    """Tell whether a curve depends on g. That of C does so only in a field that matters."""
    assert lattice.laboratory is not None
    if curve.quantity != "C":
        return True
    zeeman = max(lattice.halves) * lattice.laboratory.kelvin_a_tesla * (curve.held or 0)
    return zeeman > FELT_BY_HEAT * min(curve.x)


class StoppedError(Exception):
    """A signal has ended the fit."""


@dataclass(frozen=True)
class Plan:
    parameters: Parameters
    curves: Sequence[Curve]
    options: Options
    method: Callable[[Named, Context], Method]  # of the bare magnet, with these couplings
    wanted: tuple[str, ...]
    diagonalizes: bool  # whether the user's method allows that in its place
    is_crystal: bool = False
    stand_in: Callable[[], Parameters | None] = lambda: None  # a small torus, to search on
    # Where the series may serve: its networks and its method. With `only_series`, nothing else may.
    series: tuple[Networks, Callable[[Named, Context], Method]] | None = None
    only_series: bool = False

    @cached_property
    def sample(self) -> Sample:
        lattice = self.parameters.lattice
        return Sample(self.parameters, self.options, any(feels_g(x, lattice) for x in self.curves))

    def fit(
        self,
        forward: Forward,
        coldest: float = 0.0,
        widest_g: float = WIDEST_G,
        sample: Sample | None = None,
    ) -> Fit:
        others = [[1 / widest_g, widest_g]] * self.sample.fits_g
        others += [[-1.0, 1.0]] * self.options.free_spins
        bounds = torch.tensor(np.c_[self.parameters.bounds, np.reshape(others, (-1, 2)).T])
        return Fit(forward, sample or self.sample, self.curves, bounds, coldest)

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


def diagonalization(
    parameters: Parameters, curves: Sequence[Curve], device: torch.device
) -> Forward | None:
    """Return the forward model that diagonalizes the magnet, if it is small enough."""
    lattice = parameters.lattice
    if lattice.bits > math.log2(ANISOTROPIC_STATES if lattice.anisotropy else ISOTROPIC_STATES):
        return None
    if lattice.anisotropy:
        return Tensors(parameters, curves, device)
    return Multiplets(parameters, device)


def alone(context: Context, work: Callable[[], T]) -> T:
    """Let the first rank do work that a signal ends at once."""
    if (found := context.ranks.on_first(partial(context.stop.attempt, work))) is None:
        context.stop.cut_short = True
        raise StoppedError
    return found
