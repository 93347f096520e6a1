"""What a sample adds to its magnet's curves.

The nonlinear terms are a common factor r of all g, the mean field, theta and the free spins:

    M(B) = r M_0(r B - lambda M_0),     chi -> chi T / (T - theta),     y -> (1 - p) y + p y_free.

The linear ones are a constant susceptibility for each file, and for C the phonons and a constant.
A point holds the refined values, then r if it is fitted, and then p if that is.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..magnets.units import CHI_A_MOMENT, GAS_CONSTANT, bohr_kelvin
from ..methods.surroundings import effective_field
from ..readers.curve import Curve
from .data import Data
from .forward.interface import Forward, InField, evaluated
from .parameters import Parameters

Term = tuple[str, str]  # what it is, and the file that it belongs to


@dataclass(frozen=True)
class FitOptions:
    """What the user said about the fit."""

    fix_g: bool = False
    free_spins: bool = False
    phonons: int = 0  # odd powers of T in C, from T^3 on
    background: float | None = None  # in cm^3/mol, or None to fit it
    errors: str = "auto"  # or file, relative or absolute
    error_size: float = 0.0  # of the last two
    heat_constant: bool = False  # whether a constant is fitted into C, which takes asking for
    known: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # values with errors
    of_curve: Mapping[int, "FitOptions"] = field(default_factory=dict)  # by the curves' numbers

    def of(self, curve: Curve) -> "FitOptions":
        """Return the options with the errors, the background and the phonons of one curve."""
        return self.of_curve.get(curve.number, self)


def in_its_unit(data: Data, chi: Tensor) -> Tensor:
    """Turn M / B in cm^3/mol into the curve's quantity."""
    return (
        chi * {"chi": data.x**0, "chi T": data.x, "M": data.x / CHI_A_MOMENT}[data.curve.quantity]
    )


class Sample:
    def __init__(self, parameters: Parameters, options: FitOptions, feels_g: bool) -> None:
        lattice = parameters.lattice
        self.parameters = parameters
        self.options = options
        assert lattice.laboratory is not None
        self.ions = lattice.laboratory.formula_ions
        self.count = len(parameters.names)
        # A refinement changes g tensors only through their names.
        has_tensors = bool(self.count and lattice.anisotropy and lattice.anisotropy.g)
        self.fits_g = feels_g and not (options.fix_g or has_tensors or parameters.in_g.any())

    def with_own_terms(self, values: Tensor) -> Tensor:
        """Complete refined `values` [S, k] to points, with the file's g and no free spins."""
        neutral = [1.0] if self.fits_g else []
        if self.options.free_spins:
            neutral.append(0.0)
        rest = values.new_tensor(neutral)
        return torch.cat([values, rest.expand(len(values), -1)], 1)

    def ratio(self, points: Tensor) -> Tensor:
        return points[..., self.count] if self.fits_g else points.new_ones(points.shape[:-1])

    def g_of(self, points: Tensor) -> Tensor:
        return evaluated(self.parameters.scalars[:, 0], points[..., : self.count]) * self.ratio(
            points
        )

    def named(self, point: Tensor) -> dict[str, float]:
        """Name the refined values of a point, and g if that is fitted."""
        named = self.parameters.named(point.numpy())
        return named | {"g": float(self.g_of(point))} if self.fits_g else named

    def priors(self, size: int) -> tuple[Tensor, Tensor]:
        """Return the rows [Q, size] and the targets [Q] of what the user knows, in its errors."""
        names = [*self.parameters.names, "g"][: self.count + self.fits_g]
        known = {name: x for name, x in self.options.known.items() if name in names}
        rows = torch.zeros(len(known), size, dtype=torch.float64)
        for row, (name, (_, error)) in zip(rows, known.items(), strict=True):
            place = names.index(name)
            row[place] = (self.parameters.scalars[0, 0] if place == self.count else 1) / error
        return rows, rows.new_tensor([value / error for value, error in known.values()])

    def curves(self, forward: Forward, points: Tensor, data: Sequence[Data]) -> Tensor:
        """Return all curves [S, R, points] for `points` [S, R, P], without the linear unknowns."""
        values = points[..., : self.count]
        ratio = self.ratio(points)[..., None]
        g, mean_field, weiss = (evaluated(x, values)[..., None] for x in self.parameters.scalars.T)
        # The mean field in tesla for each Bohr magneton, and the moment at saturation.
        feedback = mean_field / (g**2 * bohr_kelvin() * self.ions)
        halves = self.parameters.lattice.halves
        saturated = 1.2 * g * self.ions * sum(halves) / len(halves) / 2
        applied = max(float(x.fields.abs().max()) for x in data)
        added = (-feedback * saturated).clamp(0, 3 * applied)
        response = forward.response(values, float((ratio * applied + added).max()))
        found = []
        for curve in data:
            in_field = response(curve)
            fields = ratio * curve.fields.abs()
            if curve.curve.quantity == "C":
                value = in_field(fields)
            else:
                has_feedback = self.parameters.has_mean_field
                chi = (
                    _with_feedback(in_field, fields, feedback) if has_feedback else in_field(fields)
                )
                if curve.curve.quantity != "M":
                    chi = chi / (1 - weiss / curve.x).clamp(min=1e-3)
                value = in_its_unit(curve, CHI_A_MOMENT * ratio**2 * chi)
            if self.options.free_spins:
                value = value.lerp(self.free_spins(curve, ratio * g), points[..., -1:])
            background = self.options.of(curve.curve).background
            if curve.curve.quantity != "C" and background:
                value = value + in_its_unit(curve, torch.full_like(curve.x, background))
            found.append(value)
        return torch.cat(found, -1)

    def free_spins(self, data: Data, g: Tensor) -> Tensor:
        """Return the curve [..., n] of the same ions with no coupling, for `g` [..., 1]."""
        fields = data.fields.abs().clamp(min=1e-3)
        halves = self.parameters.lattice.halves
        x = g * bohr_kelvin() * fields / data.temperatures
        total = torch.zeros(())
        for twice, count in Counter(halves).items():
            m = torch.arange(twice + 1, dtype=torch.float64) - twice / 2
            chance = (x[..., None] * m).softmax(-1)
            mean = chance @ m
            heat = GAS_CONSTANT * x**2 * (chance @ m**2 - mean**2)
            is_heat = data.curve.quantity == "C"
            value = heat if is_heat else in_its_unit(data, CHI_A_MOMENT * g * mean / fields)
            total = total + count * self.ions / len(halves) * value
        return total

    def columns(self, data: Sequence[Data]) -> dict[Term, Tensor]:
        """Return what one unit of each linear unknown adds to all curves."""
        found: dict[Term, list[Tensor]] = {}
        for place, curve in enumerate(data):
            one = torch.ones_like(curve.x)
            name = curve.curve.name
            terms = {}
            options = self.options.of(curve.curve)
            if curve.curve.quantity == "C":
                terms = {(f"T^{k}", ""): curve.x**k for k in range(3, 3 + 2 * options.phonons, 2)}
                if options.heat_constant:
                    terms["constant", name] = one
            elif options.background is None:
                terms["background", name] = in_its_unit(curve, one)
            for term, column in terms.items():
                found.setdefault(term, [0 * x.x for x in data])[place] = column
        return {term: torch.cat(found[term]) for term in sorted(found)}


def _with_feedback(in_field: InField, fields: Tensor, feedback: Tensor) -> Tensor:
    """Return M / B where the magnet feels B - feedback M."""
    fields = fields.clamp(min=1e-7)
    felt = effective_field(lambda x: x * in_field(x), fields, feedback)
    return in_field(felt) * felt / fields
