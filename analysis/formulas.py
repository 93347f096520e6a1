"""Observables as formulas of the named columns' means, as docs/method.md has them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..magnets.momenta import structure_weights
from ..magnets.observables import OF_MOMENT
from ..magnets.problem import Problem
from ..magnets.symmetry import pair_orbits
from .jackknife import Formula
from .layout import COLUMNS, EQUAL_TIME, SIGN, Names


class Quantity(NamedTuple):
    formula: Formula
    # How far one unusual sample lies from the usual ones. It has another sign, one operator more,
    # or one quantum of spin across a gap.
    event: float
    is_ratio: bool = True  # over the sign


class Formulas:
    """Each method maps means [..., Q] to values [..., V]."""

    def __init__(self, problem: Problem, names: Names = COLUMNS) -> None:
        self.problem = problem
        self.names = names
        self.lattice = problem.lattice
        self.sites = self.lattice.sites
        self.beta = problem.beta
        self.zeeman = problem.zeeman
        self.moment = "own_moment" if self.lattice.has_own_moment else "moment"  # of the field

    def quantity(self, name: str) -> Quantity | None:
        """Return the formula of an observable, or None for one that chains do not give."""
        per_site = 1 / self.sites
        beta = self.beta
        gap = self.beta * abs(self.zeeman)
        if name == "structure_factor":
            return Quantity(self.structure_factor(), 6 * per_site)
        if of_spin := next((x for x, of_moment in OF_MOMENT.items() if of_moment == name), None):
            found = self.quantity(of_spin)
            return found and found._replace(formula=partial(getattr(self, of_spin), of=self.moment))
        return {
            "sign": Quantity(self.column("sign"), 2.0 * self.lattice.frustrated, False),
            "order_sign": Quantity(self.column("order"), 1.0, False),
            "energy": Quantity(self.energy, (1 + gap) * per_site / beta),
            "specific_heat": Quantity(self.specific_heat, (2 + gap**2) * per_site),
            "susceptibility": Quantity(self.susceptibility, 2 * beta * per_site),
            "magnetization": Quantity(self.magnetization, per_site * bool(gap)),
            "correlation": Quantity(self.correlation, 3 * per_site),
        }.get(name)

    def column(self, name: str) -> Formula:
        return lambda means: means[..., [self.names.index(name)]]

    def ratio(self, means: Tensor, name: str) -> Tensor:
        return self.column(name)(means) / means[..., [SIGN]]

    def magnetization(self, means: Tensor, of: str = "moment") -> Tensor:
        return self.ratio(means, of) if self.zeeman else torch.zeros_like(means[..., [SIGN]])

    def energy(self, means: Tensor) -> Tensor:
        exchange = self.lattice.energy_offset - self.ratio(means, "order") / self.beta
        return exchange / self.sites - self.zeeman * self.magnetization(means, self.moment)

    def susceptibility(self, means: Tensor, of: str = "moment") -> Tensor:
        square = self.ratio(means, f"{of}_squared") / 4
        return self.beta * (square - self.sites * self.magnetization(means, of) ** 2)

    def specific_heat(self, means: Tensor) -> Tensor:
        order = self.ratio(means, "order")
        zeeman = self.zeeman
        of = self.moment
        heat = (self.ratio(means, "order_squared") - order**2 - order) / self.sites
        if not zeeman:
            return heat
        together = self.ratio(means, f"order_{of}") - order * self.magnetization(means, of)
        return heat + self.beta * zeeman * (2 * together + zeeman * self.susceptibility(means, of))

    def correlation(self, means: Tensor) -> Tensor:
        """Return the correlation by orbit of pairs.

        In a field or with anisotropy it is of one component.
        """
        orbits = int(pair_orbits(self.lattice)[1].max()) + 1
        return means[..., -orbits:] / means[..., [SIGN]]

    def structure_factor(self) -> Callable[[Tensor], Tensor]:
        weights = structure_weights(self.lattice, *pair_orbits(self.lattice))
        on_site = sum(k * (k + 2) for k in self.lattice.halves) / (4 * self.sites)

        def by_momentum(means: Tensor) -> Tensor:
            if not self.problem.one_component:
                return on_site + self.correlation(means) @ weights.T
            # <(S^z)^2> is no constant, but S(0) is <M^2> / N.
            at_zero = (
                self.ratio(means, EQUAL_TIME if EQUAL_TIME in self.names else "moment_squared") / 4
            )
            return at_zero + self.correlation(means) @ (weights - weights[0]).T

        return by_momentum
