"""The curves of an anisotropic molecule, by diagonalization.

H is diagonalized once in no field, in the blocks that its terms leave. The field is then treated
exactly among the L lowest levels, for a grid of fields and a quadrature rule of directions. All
other matrix elements of the moment enter to second order, as in Van Vleck's equation:

    Z(B) = Z_low(B) + Z_high + (beta B^2 / 2) sum_k exp(-beta E_k) (beta c_k + v_k),

with c_k = sum_l |M_kl|^2 over the levels l that are degenerate with k, and v_k = 2 sum_l |M_kl|^2 /
(E_l - E_k) over the others. Pairs of two low levels are left out of both. That is exact in a weak
field at any temperature. `finer` doubles L and refines both grids, which shows what is left.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import SettingError
from ...magnets.anisotropy import Array, Direction, cleaned
from ...magnets.hamiltonian import SpinTerms, dense_on_all_states
from ...magnets.units import GAS_CONSTANT, bohr_kelvin
from ...methods.orientations import orientations
from ...methods.spectra.diagonalization import eigensystem
from ...methods.spectra.thermodynamics import boltzmann, thermal
from ...readers.curve import Curve
from ..data import Data
from ..parameters import Parameters
from .grids import direction_of
from .interface import Forward, InField, Response, between_fields

# At each resolution: the degree of the powder's rule, the most fields, and the low levels.
RESOLUTIONS = (
    (5, 6, 32),
    (11, 10, 64),
    (17, 16, 128),
    (23, 24, 256),
    (31, 32, 512),
    (41, 48, 1024),
)
DEGENERATE = 1e-7  # of the spectrum's width. A smaller gap would lose too many digits in 1 / gap
LINEAR = 0.01  # the largest Zeeman energy over T, below which M / B is chi to one part in 10^4
CHUNK_ENTRIES = 1 << 21  # of the matrices that are held at a time


class Eigensystem(NamedTuple):
    """The levels of U distinct magnets. D counts the directions, and F the fields above zero."""

    energies: Tensor  # [U, K], in no field and from the ground state
    is_high: Tensor  # [U, K]
    second_order: Tensor  # [U, K, 4]: c and v over all pairs, and without the pairs of low levels
    low: Tensor  # [U, D, F, L], the low levels in the field
    moments: Tensor  # [U, D, F, L]


class SpinOperator:
    """X_0 + sum_k x_k X_k, stored as those blocks of the X that are not zero."""

    def __init__(self, terms: dict[int, Tensor], blocks: Sequence[Tensor]) -> None:
        stack = torch.stack(list(terms.values()))
        self.used = list(terms)
        present = (stack != 0).any(0)
        stack = stack if stack.imag.any() else stack.real
        self.blocks = {
            (a, b): stack[:, rows][:, :, columns]
            for a, rows in enumerate(blocks)
            for b, columns in enumerate(blocks[: a + 1])
            if a == b or present[rows][:, columns].any()
        }

    def at(self, factors: Tensor) -> dict[tuple[int, int], Tensor]:
        factors = factors[:, self.used]
        return {key: torch.tensordot(factors.to(x), x, 1) for key, x in self.blocks.items()}


class Tensors(Forward):
    """The model of a molecule with tensors, for those of the `curves` that have this `direction`.

    If it `keeps_all`, the field acts exactly on every level, at any resolution.
    """

    def __init__(
        self,
        parameters: Parameters,
        curves: Sequence[Curve],
        direction: Direction,
        device: torch.device,
        keeps_all: bool = False,
    ):
        from scipy.sparse.csgraph import connected_components

        lattice = parameters.lattice
        assert lattice.anisotropy is not None
        assert lattice.laboratory is not None
        self.resolution = 0
        self.keeps_all = keeps_all
        self.anisotropy = replace(lattice.anisotropy, direction=direction)
        self.mole = lattice.laboratory.formula_ions / lattice.sites
        if direction:
            self.frame = self.anisotropy.best_frame(along_z=True)
        else:
            self.frame = self.anisotropy.symmetry_of_powder()[0]
        self.axes = np.flatnonzero(self._rule(7, slice(None))[0].any(0))
        self.largest_moment = lattice.laboratory.g * bohr_kelvin() * sum(lattice.halves) / 2
        # A curve in so weak a field needs no diagonalization in it.
        self.in_field = [
            self.largest_moment * (max(map(abs, x.x)) / x.held if x.held else 0) > LINEAR
            if x.quantity == "M"
            else self.largest_moment * (x.held or 0) / min(x.x) > LINEAR
            for x in curves
        ]
        is_own = [direction_of(x, lattice) == direction for x in curves]
        self.in_field = [x and y for x, y in zip(self.in_field, is_own, strict=True)]
        self.coldest = min(x.held or 1 if x.quantity == "M" else min(x.x) for x in curves)
        self.felt = torch.tensor((parameters.kelvin > 0) | parameters.in_g)

        g = cleaned(self.frame @ parameters.g @ self.frame.T)

        def matrices(terms: list[SpinTerms]) -> dict[int, Tensor]:
            return {
                k: dense_on_all_states(lattice.halves, x).to(device)
                for k, x in enumerate(terms)
                if not k or x.tensors.any() or x.vectors.any() or x.ions
            }

        terms = matrices(parameters.terms(self.frame))
        pattern = torch.stack([x != 0 for x in terms.values()]).any(0).cpu().numpy()
        count, member = connected_components(pattern | (len(pattern) <= RESOLUTIONS[0][2]))
        blocks = [torch.tensor(np.flatnonzero(member == k), device=device) for k in range(count)]
        self.sizes = list(map(len, blocks))
        self.hamiltonian = SpinOperator(terms, blocks)
        self.moment = [
            SpinOperator(matrices([SpinTerms([], x[:0], x[:, axis]) for x in g]), blocks)
            for axis in self.axes
        ]
        if lattice.has_static_field:
            self._check_remanence(torch.tensor(np.r_[1, parameters.start + 0.01])[None])

    def _check_remanence(self, factors: Tensor) -> None:
        """Refuse a magnet that has a moment in no field, whose M / B would diverge there."""
        energies, moment = self._in_no_field(factors)
        chances = (-energies[0] / self.coldest).softmax(0)
        if (moment[0].diagonal(0, 1, 2).real @ chances).abs().max() > 1e-8 * moment.abs().max():
            raise SettingError(
                "With this static_field the magnet has a moment in no field, which no measured "
                "curve has. Give g no part along the static field, as in g = [0, 0, 13]."
            )

    @property
    def _resolved(self) -> tuple[int, int, int]:
        """Return the degree of the powder's rule, and the numbers of fields and of low levels."""
        degree, fields, low = RESOLUTIONS[self.resolution]
        return degree, fields, sum(self.sizes) if self.keeps_all else low

    @property
    def seconds(self) -> float:  # type: ignore[override]
        degree, fields, low = self._resolved
        states = sum(self.sizes)
        solves = len(self._rule(degree)[1]) * fields * any(self.in_field)
        low = min(low, states)
        is_complex = 1 in self.axes
        in_field = solves * (8e-6 + 1.5e-7 * low**2 + 3e-10 * low**3)  # [U, D, F, T, ...]
        free = 6e-10 * sum(x**3 for x in self.sizes) + 3e-8 * states**2
        return (1 + int(self.felt.sum())) * (free + in_field) * (2.5 if is_complex else 1)

    def finer(self) -> "Tensors | None":
        if not any(self.in_field) or self.resolution + 1 == len(RESOLUTIONS):
            return None
        other = copy.copy(self)
        other.resolution += 1
        return other

    def _rule(self, degree: int, axes: slice | None = None) -> tuple[Array, Array]:
        """Return the directions [D, axes] in our frame, and their weights."""
        direction = self.anisotropy.direction
        rule = {direction: 1.0} if direction else orientations(self.anisotropy, degree)
        directions = cleaned(np.array(list(rule)) @ self.frame.T, 100.0)
        return directions[:, axes or self.axes], np.array(list(rule.values()))

    def _in_no_field(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the levels [U, K], and the moment [U, axes, K, K] between them."""
        solved = [eigensystem(x) for x in self.hamiltonian.at(factors).values()]
        energies = torch.cat([x for x, _ in solved], 1)
        ends = np.cumsum([0, *self.sizes]).tolist()
        parts = [x.at(factors) for x in self.moment]
        dtype = torch.complex128 if any(x[0, 0].is_complex() for x in parts) else solved[0][1].dtype
        moment = energies.new_zeros(len(factors), len(parts), ends[-1], ends[-1], dtype=dtype)
        for matrix, blocks in zip(moment.unbind(1), parts, strict=True):
            for (a, b), block in blocks.items():
                rows = slice(*ends[a : a + 2])
                columns = slice(*ends[b : b + 2])
                block = solved[a][1].mH.to(dtype) @ block.to(dtype) @ solved[b][1].to(dtype)
                matrix[:, rows, columns] = block
                matrix[:, columns, rows] = block.mH
        return energies - energies.amin(1, keepdim=True), moment

    def _solve(self, factors: Tensor, fields: Tensor) -> Eigensystem:
        energies, moment = self._in_no_field(factors)
        degree, _, count = self._resolved
        lowest, order = energies.sort(1)
        width = lowest[:, -1:]
        cut = torch.full_like(lowest[:, :1], math.inf)
        if count < energies.shape[1]:  # at a wide gap, so that no degenerate level is cut in two
            top = lowest[:, count // 2 : count + 1]
            gaps = top.diff() * torch.linspace(0.5, 1, count // 2).to(top)
            cut = top.gather(1, gaps.argmax(1, keepdim=True)) + DEGENERATE * width
        is_high = energies > cut
        order = order[:, :count]

        # Second order is quadratic in the direction, so the three axes give its mean exactly.
        directions, weights = self._rule(3)
        shares = (weights @ directions**2).tolist()
        squares = sum(
            (x * x.conj()).real * y for x, y in zip(moment.unbind(1), shares, strict=True)
        )
        gaps = energies[:, None] - energies[:, :, None]
        is_near = gaps.abs() <= DEGENERATE * width[:, None]
        terms = squares * is_near, torch.div(2 * squares, gaps).masked_fill_(is_near, 0)
        columns = torch.stack([torch.ones_like(energies), is_high.double()], 2)
        every, to_high = torch.stack([x @ columns for x in terms], 2).unbind(3)
        second_order = torch.cat([every, every.where(is_high[..., None], to_high)], 2)

        # Those above the cut are decoupled, and lifted to where they have no weight.
        is_low = ~is_high.gather(1, order)
        batch = torch.arange(len(order))[:, None, None]
        among = moment.movedim(1, 3)[batch, order[:, :, None], order[:, None]]
        among = among * (is_low[:, :, None] & is_low[:, None])[..., None]
        along = (among @ torch.tensor(self._rule(degree)[0]).T.to(among)).movedim(3, 1)[:, :, None]
        diagonal = lowest[:, :count].where(is_low, 1e6).diag_embed()[:, None, None]
        low, vectors = eigensystem(diagonal - fields[:, None, None].to(along) * along)
        moments = (vectors.conj() * (along @ vectors)).sum(-2).real
        return Eigensystem(*(x.cpu() for x in (energies, is_high, second_order, low, moments)))

    def _fields(self, strongest: float) -> Tensor:
        """Return the grid in tesla. It is denser in weak fields, where M / B changes fastest."""
        if not any(self.in_field):
            return torch.zeros(1, dtype=torch.float64)
        # The top moves in steps, so that chi^2 does not change with each step of g.
        top = 1.15 ** math.ceil(math.log(max(strongest, 1e-9), 1.15))
        share = min(1, 0.2 + self.largest_moment * top / self.coldest / 4)
        count = math.ceil(share * self._resolved[1])
        return top * torch.linspace(0, 1, count + 1, dtype=torch.float64) ** 1.5

    def response(self, values: Tensor, strongest: float) -> Response:
        factors = torch.nn.functional.pad(values * self.felt, [1, 0], value=1.0).flatten(0, 1)
        distinct, copies = factors.unique(dim=0, return_inverse=True)
        nodes = self._fields(strongest)
        degree, _, count = self._resolved
        weights = torch.tensor(self._rule(degree)[1])
        states = sum(self.sizes)
        entries = states**2 + len(weights) * len(nodes) * min(count, states) ** 2
        chunks = distinct.split(max(1, CHUNK_ENTRIES // entries))
        parts = [self._solve(x, bohr_kelvin() * nodes[1:]) for x in chunks]
        solved = Eigensystem(*map(torch.cat, zip(*parts, strict=True)))

        def along(data: Data) -> InField:
            used = nodes if self.in_field[data.number] else nodes[:1]
            table = _table(solved, data, bohr_kelvin() * used[1:], weights)
            table = self.mole * table[copies].unflatten(0, values.shape[:2])
            return lambda fields: between_fields(table, used, fields)

        return along


def _table(solved: Eigensystem, data: Data, fields: Tensor, weights: Tensor) -> Tensor:
    """Return M / B or C as [U, temperatures, 1 + F], in no field and at the `fields` in kelvin."""
    betas = 1 / data.temperatures
    energies = solved.energies
    powers = torch.arange(3)
    factors = boltzmann(energies, 0, betas)
    c_all, v_all, c_rest, v_rest = (factors @ solved.second_order).unbind(2)
    low = solved.low[:, :, : len(fields)]
    moments = solved.moments[:, :, : len(fields)]
    ground = low.amin(3, keepdim=True)
    in_field = boltzmann(low, ground, betas)
    scale = (betas * ground).exp()
    high = factors * solved.is_high[:, None]
    if data.curve.quantity == "C":
        free = thermal(factors @ energies[..., None] ** powers, betas).specific_heat
        sums = in_field @ (low - ground)[..., None] ** powers
        above = (energies[:, None, None] - ground)[..., None] ** powers
        found = thermal(
            sums + scale[..., None] * (high[:, None, None] @ above), betas
        ).specific_heat
        unit = GAS_CONSTANT
    else:
        free = (betas * c_all + v_all) / factors.sum(2)
        fields = fields[:, None]
        rest = scale * (betas * c_rest + v_rest)[:, None, None]
        z = in_field.sum(4) + scale * high.sum(2)[:, None, None] + betas * fields**2 / 2 * rest
        found = ((in_field @ moments[..., None])[..., 0] / fields + rest) / z
        unit = bohr_kelvin()
    return unit * torch.cat([free[..., None], torch.einsum("udft,d->utf", found, weights)], 2)
