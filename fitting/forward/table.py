"""What one run of a method says of one curve, between the nodes of its grid too."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...analysis.gaussian_process import posterior_gains
from ...analysis.value import Estimate
from ...magnets.anisotropy import Array, Mask
from ...magnets.observables import MOLAR_TWINS
from ...magnets.units import CHI_A_MOMENT
from ...readers.curve import Curve
from ...reports.report import Result
from ..data import Data, correlations
from .grids import STEP, TableGrid
from .interface import ORDER, between_fields, lagrange

SMOOTH_OVER = 1.5  # in ln T. A curve is taken to be smooth over this, where its noise is smoothed
# A value has passed from one source to another if its error changes by this factor, and by half the
# share `STEP` of the value. A value counts as at least the second share of the curve's median.
JUMP = 2.0
LEAST_SIZE = 0.1


class Tabulated:
    """Its `values` [T, B] are T M / B or C for a `mole` of formula units, by rising T and B.

    An estimate is out of reach if its error is over the share `loosest` of the curve's height.
    """

    def __init__(
        self, curve: Curve, grid: TableGrid, results: Sequence[Result], mole: float, loosest: float
    ) -> None:
        self.is_isotherm = curve.quantity == "M"
        self.is_heat = curve.quantity == "C"
        temperatures = np.array(grid.temperatures[::-1])
        self.fields = torch.tensor(grid.fields, dtype=torch.float64)
        self.log_temperatures = torch.tensor(np.log(temperatures))
        found = {
            (x.beta, x.field): x.observables.get(MOLAR_TWINS[grid.observable]) for x in results
        }
        estimates = [found.get(node) or Estimate() for node in grid.nodes]
        rows = mole * np.array([(x.mean, x.total_error) for x in estimates], dtype=float)
        both = rows.T.reshape(2, len(temperatures), -1)[:, ::-1]
        is_sound = both[1] <= loosest * np.nan_to_num(abs(both[0])).max()
        if not self.is_heat:
            fields = np.where(grid.fields, grid.fields, 1.0)  # In no field, M is zero too.
            per = fields if grid.observable == "magnetization" else CHI_A_MOMENT
            both = both * temperatures[:, None] / per

        self.places = np.array(grid.fields) if self.is_isotherm else np.log(temperatures)
        self._keep(both, self._along_curve(is_sound))
        self.is_noisy = any(x.has_samples for x in results)  # Each node then has its own chains.
        if self.is_noisy and len(temperatures) >= 5 and self.is_known.all():
            self._smooth()

    def _along_curve(self, holds: Mask) -> Mask:
        """Tell for each node of the curve whether something holds in all its entries of [T, B]."""
        return np.asarray(holds.all(0 if self.is_isotherm else 1))

    def _keep(self, both: Array, is_known: Mask) -> None:
        """Store values and errors. A lost node takes its neighbours', so that it spoils none."""
        self.is_known = is_known

        def filled(line: Array) -> Array:
            if not is_known.any():
                return np.zeros(len(line))
            return np.asarray(np.interp(self.places, self.places[is_known], line[is_known]))

        axis = 2 if self.is_isotherm else 1
        self.values, self.errors = torch.tensor(np.apply_along_axis(filled, axis, both))

    def only_at(self, is_kept: Mask) -> "Tabulated":
        found = copy.copy(self)
        found._keep(np.array([self.values.numpy(), self.errors.numpy()]), self.is_known & is_kept)
        return found

    def is_comparable(self, other: "Tabulated") -> Mask:
        """Tell for each node whether the difference from a run at nearby couplings is a slope.

        It is none where only one run has a value, or where they rest on different sources.
        """
        smaller = self.errors.minimum(other.errors)
        larger = self.errors.maximum(other.errors)
        size = self.values.abs().clamp(min=LEAST_SIZE * self.values.abs().median())
        has_jumped = (larger > JUMP * smaller) & (larger - smaller > STEP / 2 * size)
        return np.asarray(self.is_known & other.is_known & self._along_curve(~has_jumped.numpy()))

    def _smooth(self) -> None:
        """Take the chains' noise out along ln T, as the mean of a Gaussian process."""
        prior = self.values.square().max() * correlations(self.log_temperatures / SMOOTH_OVER)
        noise = (self.errors.T**2 + 1e-12 * prior[0, 0]).diag_embed()
        gains = posterior_gains((prior + noise).numpy(), prior[None].numpy())
        self.values = torch.einsum("sb,bts->tb", self.values, torch.tensor(gains))

    def reaches(self, x: Sequence[float]) -> Mask:
        """Tell for each point whether the nodes on both of its sides are known."""
        places = np.abs(x) if self.is_isotherm else np.log(x)
        return np.asarray(np.interp(places, self.places, self.is_known) > 1 - 1e-6)

    def _at_temperatures(self, table: Tensor, data: Data, order: int) -> Tensor:
        """Return M / B or C as [temperatures, B]."""
        is_used = torch.tensor(self.is_known | (self.is_isotherm or not self.is_known.any()))
        nodes = self.log_temperatures
        if not self.is_isotherm:
            nodes = nodes[is_used]
            table = table[is_used]
        numbers, weights = lagrange(nodes, data.temperatures.log(), order)
        found = (table[numbers] * weights[..., None]).sum(1)
        return found if self.is_heat else found / data.temperatures[:, None]

    def at_nodes(self, data: Data) -> Tensor:
        return self._at_temperatures(self.values, data, ORDER)

    def lost(self, data: Data) -> Tensor:
        """Return NaN at each point that it does not reach, and zero at the others."""
        return torch.tensor(np.where(self.reaches(data.x.tolist()), 0.0, math.nan))

    def error(self, data: Data) -> Tensor:
        """Return the method's errors [n], with those of the interpolation."""

        def along(table: Tensor, order: int) -> Tensor:
            rows = self._at_temperatures(table, data, order)[None, None]
            return between_fields(rows, self.fields, data.fields[None, None], order)[0, 0]

        interpolation = along(self.values, ORDER) - along(self.values, ORDER - 2)
        return along(self.errors, 2).hypot(interpolation / 2) + self.lost(data)
