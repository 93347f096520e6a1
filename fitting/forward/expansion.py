"""The hot part of a Heisenberg magnet's curves, from its high-temperature series.

The coefficient of beta^n is a homogeneous polynomial of degree n in the couplings. The series is
worked out at a few more ratios of them than that polynomial has terms, and then serves all others.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import Array, Mask
from ...magnets.units import GAS_CONSTANT, bohr_kelvin
from ...methods.series.method import LOWEST_ORDER
from ...methods.series.network import TensorNetwork
from ...methods.series.ordering import mean_field_temperature, ordering_temperature
from ...methods.series.pade import thermal_values
from ...methods.series.program import ORDER
from ...methods.series.sums import coefficients, cost
from ...readers.curve import Curve
from ..data import Data
from ..parameters import Parameters
from .interface import Forward, InField, Response, evaluated

Networks = Callable[[Array, int], TensorNetwork]  # from couplings, and the edges that must not wind
# Relative errors: the largest of a fitted point, and that past which a search sees no value.
PRECISE = 0.01
HOPELESS = 0.1
SPARE = 1.15  # the ratios, over the terms of the highest polynomial


def _exponents(variables: int, degree: int) -> Tensor:
    choices = itertools.combinations_with_replacement(range(variables), degree)
    return torch.tensor([[x.count(k) for k in range(variables)] for x in choices])


class Expansion(Forward):
    """`kept` says which points of each curve it is asked for. It starts with none."""

    seconds = 5e-4

    def __init__(
        self, parameters: Parameters, networks: Networks, seconds: float, device: torch.device
    ) -> None:
        units = parameters.lattice.laboratory
        assert units is not None
        self.parameters = parameters
        self.networks = networks
        self.ions = units.formula_ions
        self.spin = parameters.lattice.halves[0] / 2
        self.kept = list[Mask]()
        kelvin = torch.tensor(np.r_[parameters.held_kelvin, parameters.kelvin])
        self.to_variables = kelvin.diag()[:, kelvin > 0]
        count = self.to_variables.shape[1]

        # The highest order that the time allows. A held coupling is the first variable.
        for self.order in range(ORDER, LOWEST_ORDER - 1, -1):
            ratios = int(SPARE * math.comb(self.order + count, count - 1))
            each, memory = cost(self._network(torch.tensor(parameters.start)), self.order)
            if ratios * each <= seconds and memory < 2e9:
                break
        draw = torch.Generator().manual_seed(0)
        values = torch.randn(ratios, len(kelvin), generator=draw, dtype=torch.float64)
        values = values / values[:, :1] * kelvin[0] if kelvin[0] else values
        values = (values / kelvin).where(kelvin > 0, torch.tensor(np.r_[1, parameters.start]))[
            :, 1:
        ]
        found = [coefficients(self._network(x), self.spin, self.order, device) for x in values]
        self.exponents = [_exponents(count, n) for n in range(self.order + 2)]
        size, monomials = self._monomials(values)
        self.polynomials = [
            [
                torch.linalg.lstsq(x, y[:, None] / size**n, driver="gelsd").solution
                for n, (x, y) in enumerate(zip(monomials, series.T, strict=False))
            ]
            for series in (torch.tensor(x, dtype=torch.float64) for x in zip(*found, strict=True))
        ]

    def _network(self, values: Tensor) -> TensorNetwork:
        return self.networks(values.numpy(), self.order + 1)

    def _monomials(self, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the couplings' size [..., 1], and the monomials of their ratios by degree."""
        variables = torch.nn.functional.pad(values, [1, 0], value=1.0) @ self.to_variables
        size = variables.norm(dim=-1, keepdim=True).clamp(min=1e-12)
        return size, [((variables / size)[..., None, :] ** x).prod(-1) for x in self.exponents]

    def _resummed(self, values: Tensor, data: Data, mean_field: float = 0) -> tuple[Tensor, Tensor]:
        """Return the response [..., n] in no field, and its error."""
        size, monomials = self._monomials(values)
        log_z, chi = (
            torch.cat([monomials[n] @ x * size**n for n, x in enumerate(series)], -1)
            for series in self.polynomials
        )
        unit = (16 / 3 * log_z[..., 2:3]).clamp(min=1e-24).sqrt()  # the magnet's own temperature
        g = evaluated(self.parameters.scalars[:, 0], values)[..., None]
        name = "susceptibility"
        factor = self.ions * g**2 * bohr_kelvin()
        if data.curve.quantity == "C":
            name = "specific_heat"
            factor = self.ions * GAS_CONSTANT * g**0
        mean, error = thermal_values((log_z, chi), 1 / data.temperatures, name, unit, mean_field)
        return factor * mean, factor * error

    def response(self, values: Tensor, strongest: float) -> Response:
        def along(data: Data) -> InField:
            mean, error = self._resummed(values, data)
            mean = mean.where(error[:, :1] <= HOPELESS * mean[:, :1].abs(), math.nan)
            return lambda fields: mean.expand_as(fields)

        return along

    def errors(self, values: Tensor, data: Data) -> Tensor:
        """Return the errors, with the lowest order of the field that the series leaves out."""
        network = self._network(values)
        square = self.spin * (self.spin + 1)
        mean, error = self._resummed(values, data, mean_field_temperature(network, self.spin))
        g = evaluated(self.parameters.scalars[:, 0], values)
        x = g * bohr_kelvin() * data.fields / data.temperatures
        of_field = self.ions * GAS_CONSTANT * square / 3 * x**2
        if data.curve.quantity != "C":
            free = self.ions * g**2 * bohr_kelvin() * square / 3 / data.temperatures
            of_field = mean * (2 * square + 1) / 30 * x**2 * (mean / free).clamp(min=1) ** 3
        is_ordered = data.temperatures < self.ordering(values)
        return error.hypot(of_field).where(~is_ordered, math.inf).nan_to_num(1e30, 1e30)

    def ordering(self, values: Tensor) -> float:
        """Return the temperature below which the magnet may order, or zero."""
        return ordering_temperature(self._network(values), self.spin)

    def reached(self, number: int, curve: Curve) -> Mask:
        return self.kept[number]

    def within_reach(self, values: Tensor, curves: Sequence[Curve]) -> list[Mask]:
        """Tell for each point whether it is precise at these `values`, and every hotter one too."""
        found = []
        for number, curve in enumerate(curves):
            x = torch.tensor(curve.x, dtype=torch.float64)
            data = Data.of(curve, number, np.ones(len(x), dtype=bool)).at(x.unique())
            is_precise = self.errors(values, data) <= PRECISE * self._resummed(values, data)[0]
            lost = data.x[~is_precise].tolist()
            is_isotherm = curve.quantity == "M"
            kept = x < min(lost, default=math.inf) if is_isotherm else x > max(lost, default=0)
            found.append(kept.numpy())
        return found
