"""The guide of a small anisotropic magnet, which needs its levels in each field and direction."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..magnets.anisotropy import IDENTITY, square
from ..magnets.hamiltonian import SpinTerms, basis, dense, tensor_rows, terms_of
from ..magnets.lattice import Lattice
from ..magnets.units import EMU_A_BOHR
from ..methods.orientations import orientations
from .guide import Curves, Values, uneven
from .surface import Array, Surface, spline

MOST_FIELDS = 14  # of a curve, beyond which a spline joins them
WEAK = 1e-4  # the field in tesla, for each kelvin of the lowest temperature, that stands for none
DEGREE, SMALL_DEGREE, SMALL = 7, 17, 20  # of the powder's rule, which is finer up to so many states


def _operators(lattice: Lattice) -> Tensor:
    """[4, D, D]: H with no field, and the three components of the moment in Bohr magnetons."""
    own, states = lattice.anisotropy, basis(lattice.halves, 0, 1)
    assert own is not None and lattice.laboratory is not None
    g = lattice.laboratory.g * (square(own.g) if own.g else np.array([IDENTITY] * lattice.sites))
    terms = [terms_of(lattice), *(SpinTerms([], g[:0], g[:, axis]) for axis in range(3))]
    return torch.stack([dense(tensor_rows(lattice.halves, x, 1, states, states)) for x in terms])


class TensorGuide:
    """Its H and its moment are linear in the refined values."""

    reach, scales_freely, is_smooth = np.inf, False, True

    def __init__(self, build: Callable[[Values], Lattice], start: Values) -> None:
        at, step = uneven(start)
        self.lattice, self.seconds = build(at), 0.0
        here = _operators(self.lattice)
        self.slopes = (
            torch.stack([_operators(build(at + x)) - here for x in step * np.eye(len(at))]) / step
        )
        self.rest = here - torch.tensordot(torch.tensor(at).to(here), self.slopes, 1)

    def _directions(self, in_field: bool, is_heat: bool) -> tuple[Tensor, Tensor]:
        own = self.lattice.anisotropy
        assert own is not None
        degree = (SMALL_DEGREE if self.rest.shape[1] <= SMALL else DEGREE) if in_field else 3
        rule = {own.direction: 1.0} if own.direction else orientations(own, degree)
        rule = {next(iter(rule)): 1.0} if is_heat and not in_field else rule
        return torch.tensor(list(rule), dtype=torch.float64).to(self.rest), torch.tensor(
            list(rule.values()), dtype=torch.float64
        )

    def _curve(self, surface: Surface) -> Callable[[Tensor, float], Array]:
        units, curve, x = self.lattice.laboratory, surface.curve, surface.x
        assert units is not None
        in_field, is_heat, along = any(surface.grid.fields), curve.quantity == "C", np.eye(len(x))
        temperatures, fields = x, np.array([curve.held if in_field else WEAK * x.min()])
        if curve.quantity == "M":
            temperatures, fields = np.array([curve.held]), x
            if len(x) > MOST_FIELDS:  # closer together in weak fields, and odd in the field
                fields = abs(x).max() * np.linspace(0, 1, MOST_FIELDS + 1)[1:] ** 1.5
                both = spline(np.r_[-fields[::-1], fields], x, 5)
                along = both[:, MOST_FIELDS:] - both[:, MOST_FIELDS - 1 :: -1]
        factor = np.full(len(x), units.formula_ions / self.lattice.sites)
        if is_heat:
            factor *= units.molar("specific_heat") / units.ions
        elif curve.quantity != "M":
            factor *= EMU_A_BOHR / (1e4 * fields) * (x if curve.quantity == "chi T" else 1)
        directions, weights = self._directions(in_field, is_heat)
        zeeman = torch.tensor(fields * replace(units, g=1.0).kelvin_a_tesla)[:, None, None, None]
        beta = torch.tensor(1 / temperatures)[:, None, None, None]

        def values(operators: Tensor, ratio: float) -> Array:
            moment = ratio * torch.tensordot(directions, operators[1:], 1)
            levels, vectors = torch.linalg.eigh(operators[0] - zeeman * moment)
            weight = (-beta * levels).softmax(-1)  # [temperatures, fields, directions, levels]
            if is_heat:
                own = (beta * (levels - (weight * levels).sum(-1, keepdim=True))) ** 2
            else:
                own = (vectors.conj() * (moment @ vectors)).sum(-2).real
            return np.asarray(
                factor * (along @ ((weight * own).sum(-1) @ weights).flatten().numpy())
            )

        return values

    def curves(self, surfaces: Sequence[Surface]) -> Curves:
        parts = list(map(self._curve, surfaces))

        def curves(values: Values, ratio: float) -> Array:
            begun = time.monotonic()
            operators = self.rest + torch.tensordot(
                torch.tensor(values).to(self.rest), self.slopes, 1
            )
            found = np.concatenate([x(operators, ratio) for x in parts])
            self.seconds = time.monotonic() - begun
            return found

        return curves
