"""A magnet whose terms are linear in the refined names: H = H_0 + sum_k x_k H_k.

A magnet file's entries are sums of multiples of names. So k + 1 readings of the file give every
term, and from then on the fit needs no file.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..magnets.anisotropy import (
    IDENTITY,
    Anisotropy,
    Array,
    Direction,
    as_rows,
    cleaned,
    flat,
    square,
    traceless,
)
from ..magnets.lattice import Lattice
from ..magnets.stevens import COUNT, rounded_off
from ..magnets.unit_cell import UnitCell

Named = Mapping[str, float]
Magnet = TypeVar("Magnet", Lattice, UnitCell)


class CouplingTerms(NamedTuple):
    exchange: Array  # [bonds, 3, 3]
    ions: Array  # [sites, 3, 3]
    multipoles: Array  # [sites, COUNT]
    g: Array  # [sites, 3, 3]
    scalars: Array  # the magnet's g, the mean field and theta


def _terms_of(magnet: Lattice | UnitCell) -> CouplingTerms:
    units = magnet.laboratory
    assert units is not None
    anisotropy = magnet.anisotropy or Anisotropy()
    sites = len(magnet.halves)
    if isinstance(magnet, Lattice):
        exchange = magnet.tensors
    else:
        exchange = square(
            [x.coupling * IDENTITY + square(x.tensor or [0] * 9)[0] for x in magnet.links]
        )
    return CouplingTerms(
        exchange,
        square(anisotropy.single_ion or np.zeros((sites, 9))),
        np.array(anisotropy.multipoles or np.zeros((sites, COUNT))),
        units.g * square(anisotropy.g or [IDENTITY] * sites),
        np.array([units.g, units.mean_field, units.weiss]),
    )


def _without_rounding(values: Array, beside: Array) -> Array:
    if values.shape[-1] == COUNT:  # The ranks differ in size by many decades.
        return rounded_off(values, beside, 1e-11)
    return cleaned(values, abs(beside).max(initial=0))


class Linear(Generic[Magnet]):
    """Each of the `stacks` has a first axis of 1 + k: the constant term, and each slope."""

    def __init__(self, read: Callable[[Named], Magnet], start: Named) -> None:
        given = np.array(list(start.values()), dtype=float)
        # At these values no term vanishes and no two are equal, so they show the true symmetry.
        generic = np.where(given, given, 0.1 * abs(given).max(initial=0) or 0.1)
        generic = generic * (1 + np.sqrt(np.arange(len(given)) + 1.7) / 50)

        def read_at(values: Array) -> Magnet:
            return read(dict(zip(start, values.tolist(), strict=True)))

        self.example: Magnet = read_at(generic)
        steps = generic / 16
        moved = [_terms_of(read_at(generic + step)) for step in np.diag(steps)]
        stacks = []
        example = _terms_of(self.example)
        for kind in range(len(example)):
            here: Array = example[kind]
            changes = [_without_rounding(x[kind] - here, here) for x in moved]
            slopes = (np.reshape(changes, (len(steps), *here.shape)).T / steps).T
            constant = _without_rounding(here - np.tensordot(generic, slopes, 1), here)
            stacks.append(np.r_[[constant], slopes])
        self.stacks = CouplingTerms(*stacks)

    def at(self, values: Array, direction: Direction | None = None) -> Magnet:
        """Return the bare magnet, with no mean field and no theta."""
        # A coupling of exactly zero would drop its bonds, so it becomes tiny.
        values = np.where(values, values, 1e-9 * abs(values).max(initial=1))
        terms = CouplingTerms(*(np.tensordot(np.r_[1, values], x, 1) for x in self.stacks))
        example = self.example
        assert example.laboratory is not None
        g = float(terms.scalars[0])
        units = replace(example.laboratory, g=g, mean_field=0.0, weiss=0.0)
        anisotropy = Anisotropy() if example.anisotropy is None else example.anisotropy
        anisotropy = replace(
            anisotropy,
            exchange=anisotropy.exchange
            and flat(cleaned(traceless(terms.exchange), abs(terms.exchange).max())),
            single_ion=anisotropy.single_ion and flat(terms.ions),
            g=anisotropy.g and flat(terms.g / g),
            multipoles=as_rows(terms.multipoles),
            direction=anisotropy.direction if direction is None else direction,
        )
        if isinstance(example, Lattice):
            couplings = tuple((np.einsum("baa->b", terms.exchange) / 3).tolist())
            return replace(example, couplings=couplings, laboratory=units, anisotropy=anisotropy)
        links = tuple(x.with_tensor(y) for x, y in zip(example.links, terms.exchange, strict=True))
        return replace(example, links=links, laboratory=units, anisotropy=anisotropy)
