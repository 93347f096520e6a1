"""A surrogate of any method: a regression on its results at a design of couplings.

Multiplying all couplings by s only multiplies T and B by s: both T M / B and C are functions of
T / s, B / s and the direction u of the couplings. So each run gives a table in T / s and B / s,
and only the direction needs a design. One coupling takes a single run, and two take one angle.
A patch regresses the tables of nearby runs on a quadratic in u. A survey has runs in all
directions, and interpolates between them with a cubic polyharmonic spline.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...analysis.value import Estimate
from ...magnets.anisotropy import Mask
from ...magnets.observables import MOLAR_TWINS
from ...magnets.units import CHI_A_MOMENT
from ...readers.curve import Curve
from ...reports.report import Result
from ..data import Data, matern
from ..parameters import Parameters
from .grids import FIELD_MARGIN, Grid
from .interface import Forward, InField, Response, between_fields, lagrange

LOOSEST = 0.1  # an estimate whose error is a larger share of the curve's height is out of reach
SMOOTH_OVER = 1.5  # in ln T. A curve is taken to be smooth over this, where its noise is smoothed


class Table(NamedTuple):
    """T M / B or C of one curve, on the nodes that every run has reached."""

    log_temperatures: Tensor  # [T], rising
    fields: Tensor  # [B]
    values: Tensor  # [runs, T, B]
    errors: Tensor  # [T, B]
    is_whole: bool


def size_of(parameters: Parameters, values: Tensor) -> Tensor:
    """Return the overall size s of all couplings in kelvin, for `values` [..., k]."""
    squares = (values * torch.tensor(parameters.kelvin)).square().sum(-1)
    return (squares + parameters.held_kelvin**2).sqrt().clamp(min=1e-12)


def direction_of(parameters: Parameters, values: Tensor) -> Tensor:
    """Return u, followed by the entries of g."""
    energies = values * torch.tensor(parameters.kelvin)
    energies = torch.nn.functional.pad(energies, [0, 1], value=parameters.held_kelvin)
    of_g = values * torch.tensor(parameters.in_g)
    return torch.cat([energies / size_of(parameters, values)[..., None], of_g], -1)


def _table(
    curve: Curve, grid: Grid, runs: Sequence[Sequence[Result]], scales: Sequence[float], mole: float
) -> Table:
    name, shape = MOLAR_TWINS[grid.observable], (len(grid.temperatures), len(grid.fields))
    rows = []
    for results, scale in zip(runs, scales, strict=True):
        found = {(x.beta, x.field): x.observables.get(name) for x in results}
        values = (found.get(node) or Estimate() for node in grid.nodes(scale))
        factor = mole * (scale if grid.observable == "susceptibility" else 1)
        rows.append(factor * np.array([(x.mean, x.total_error) for x in values], dtype=float))
    means, errors = torch.tensor(np.array(rows)).unflatten(1, shape).unbind(3)
    is_sound = (errors <= LOOSEST * means.nan_to_num().abs().max()).all(0)
    # An isotherm ends at its first lost field, and any other curve at its first lost temperature.
    axis = int(curve.quantity == "M")
    count = [*is_sound.all(1 - axis).tolist(), False].index(False)
    temperatures, fields = (
        torch.tensor(x, dtype=torch.float64) for x in (grid.temperatures, grid.fields)
    )
    factors = temperatures[:, None] / fields
    if grid.observable != "magnetization":
        factors = temperatures[:, None] / CHI_A_MOMENT if curve.quantity != "C" else fields**0
    cut = [slice(None), slice(int(grid.observable == "magnetization" and not fields[0]), None)]
    cut[axis] = slice(cut[axis].start, count)
    means, errors = ((x * factors)[:, cut[0], cut[1]].flip(1) for x in (means, errors))
    log_temperatures = temperatures[cut[0]].log().flip(0)
    return Table(log_temperatures, fields[cut[1]], means, errors.mean(0), count == shape[axis])


def _smoothed(table: Table) -> Table:
    """Take the chains' noise out along ln T, as the mean of a Matern-5/2 Gaussian process."""
    if len(table.log_temperatures) < 5 or not table.errors.any():
        return table
    prior = table.values.square().max() * matern(table.log_temperatures / SMOOTH_OVER)
    noise = (table.errors.T**2 + 1e-12 * prior[0, 0]).diag_embed()
    gains = torch.linalg.solve(prior + noise, prior.expand_as(noise))
    return table._replace(values=torch.einsum("rsb,bst->rtb", table.values, gains))


class Patch:
    """The regression on the `runs` at the `design` [runs, k], whose first row is its centre."""

    def __init__(
        self,
        parameters: Parameters,
        curves: Sequence[Curve],
        grids: Sequence[Grid],
        design: Tensor,
        runs: Sequence[Sequence[Result]],
        dense: bool,
    ) -> None:
        units, sizes = parameters.lattice.laboratory, size_of(parameters, design)
        assert units is not None
        self.parameters, self.centre, self.size = parameters, design[0], sizes[0]
        self.directions, self.grids = direction_of(parameters, design), grids
        scales, mole = (sizes / self.size).tolist(), units.formula_ions / units.ions
        self.tables = [_table(x, y, runs, scales, mole) for x, y in zip(curves, grids, strict=True)]
        self.tables = self.tables if dense else list(map(_smoothed, self.tables))
        self.dense = dense
        self._regress()

    def _regress(self) -> None:
        _, spreads, axes = torch.linalg.svd(self.directions - self.directions[0], False)
        count = min(self.parameters.dimensions, len(spreads) - 1)
        self.axes = axes[:count].T / spreads[:count]
        features = self._features(self.directions)
        self.solution, spare = torch.linalg.pinv(features), len(features) - features.shape[1]
        for k, table in enumerate(self.tables):  # what the quadratic misses joins the errors
            missed = table.values - torch.tensordot(features @ self.solution, table.values, 1)
            missed = (missed.square().sum(0) / max(spare, 1)).sqrt()
            self.tables[k] = table._replace(errors=table.errors.maximum(missed))

    def _features(self, directions: Tensor) -> Tensor:
        x = (directions - self.directions[0]) @ self.axes
        x = torch.nn.functional.pad(x, [1, 0], value=1.0)
        pairs = itertools.combinations_with_replacement(x.unbind(-1), 2)
        return torch.stack([a * b for a, b in pairs], -1)

    def weights(self, values: Tensor) -> Tensor:
        """Return the share [..., runs] of each run in the table at `values` [..., k]."""
        return self._features(direction_of(self.parameters, values)) @ self.solution

    def along(self, values: Tensor, data: Data, errors: bool = False) -> InField:
        table = self.tables[data.number]
        ratio = (self.size / size_of(self.parameters, values))[..., None]
        tables = table.errors.expand(*values.shape[:2], -1, -1)
        if not errors:
            tables = torch.tensordot(self.weights(values), table.values, 1)
        order = 2 if errors else 4  # a higher one would amplify the noise
        rows, shares = lagrange(table.log_temperatures, (ratio * data.temperatures).log(), order)
        by_node = shares.new_zeros(*shares.shape[:-1], len(table.log_temperatures))
        tables = by_node.scatter_(-1, rows, shares) @ tables
        tables = tables if data.curve.quantity == "C" else tables / data.temperatures[:, None]
        return lambda fields: between_fields(tables, table.fields, ratio * fields, order)

    def reached(self, number: int, curve: Curve) -> Mask:
        table, x = self.tables[number], abs(np.array(curve.x))
        if table.is_whole or not table.errors.numel():
            return np.full(len(x), table.is_whole)
        margin = 1.1 if self.parameters.kelvin.any() else 1 - 1e-9  # for the size to move in
        if curve.quantity == "M":
            return np.asarray(
                x * FIELD_MARGIN * margin <= float(table.fields[-1]) * (len(table.fields) > 2)
            )
        return np.asarray(x >= margin * float(table.log_temperatures[0].exp()))


class Survey(Patch):
    """Runs in all directions, which only have to show where the minima lie."""

    def _regress(self) -> None:
        self.directions = self.directions[:, : len(self.centre) + 1]
        rows = self._basis(self.directions)
        count, matrix = (
            len(rows),
            torch.nn.functional.pad(rows, [0, 0, 0, rows.shape[1] - len(rows)]),
        )
        matrix[count:, :count] = rows[:, count:].T
        self.solution = torch.linalg.pinv(matrix, rtol=1e-9)[:, :count]

    def _basis(self, directions: Tensor) -> Tensor:
        distances = (directions[..., None, :] - self.directions).norm(dim=-1)
        return torch.nn.functional.pad(torch.cat([distances**3, directions], -1), [0, 1], value=1.0)

    def weights(self, values: Tensor) -> Tensor:
        directions = direction_of(self.parameters, values)[..., : len(self.centre) + 1]
        return self._basis(directions) @ self.solution


class Surrogate(Forward):
    """Each set of couplings takes the patch with the nearest centre."""

    seconds = 3e-4

    def __init__(self, patches: Sequence[Patch]) -> None:
        self.patches = patches
        if not patches[0].dense:  # each node has its own chains
            self.error_length = 0.2

    def _nearest(self, values: Tensor) -> Tensor:
        kelvin = torch.tensor(self.patches[0].parameters.kelvin)
        apart = [((values - x.centre) * kelvin).norm(dim=-1) / x.size for x in self.patches]
        return torch.stack(apart).argmin(0)

    def response(self, values: Tensor, strongest: float) -> Response:
        nearest, starts = self._nearest(values[:, 0]), torch.arange(len(values))

        def along(data: Data) -> InField:
            parts = [x.along(values, data) for x in self.patches]
            return lambda fields: torch.stack([x(fields) for x in parts])[nearest, starts]

        return along

    def reached(self, number: int, curve: Curve) -> Mask:
        return np.asarray(np.all([x.reached(number, curve) for x in self.patches], 0))

    def errors(self, values: Tensor, data: Data) -> Tensor:
        patch = self.patches[int(self._nearest(values))]
        return patch.along(values[None, None], data, errors=True)(data.fields[None, None])[0, 0]
