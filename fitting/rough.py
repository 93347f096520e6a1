"""The models that diagonalize: a small magnet itself, or a rough stand-in for a large one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..magnets.lattice import Lattice
from ..magnets.tori import Tori
from ..magnets.unit_cell import UnitCell
from ..methods.bulk.reduction import reduced
from ..readers.curve import Curve
from .forward.combined import ByCurve, Mixture
from .forward.grids import direction_of
from .forward.interface import Forward
from .forward.multiplets import Multiplets
from .forward.tensors import Tensors
from .linear import Linear, Named
from .parameters import Parameters

# The most states that are diagonalized at every step of a search: with isotropic exchange, where
# the largest block of total spin then has some 600, and with anisotropy.
ISOTROPIC_STATES = 10_000
ANISOTROPIC_STATES = 2500
# log2 of the states of a stand-in that takes a few milliseconds: if it conserves the total spin,
# if it conserves the moment, and otherwise.
STAND_IN_BITS = (10.1, 9.1, 6.4)
MOST_FRAGMENTS = 3


def _conserves_moment(lattice: Lattice, curve: Curve) -> bool:
    direction = direction_of(curve, lattice)
    if not (direction and lattice.anisotropy):
        return direction is None
    along = replace(lattice, anisotropy=replace(lattice.anisotropy, direction=direction))
    return along.aligned(along_z=True).conserves_moment


def _diagonalized(
    parameters: Parameters, curves: Sequence[Curve], device: torch.device, is_rough: bool = False
) -> Forward:
    """Return the model of a small magnet. A rough one is never refined, so it keeps all levels."""
    lattice = parameters.lattice
    directions = [direction_of(x, lattice) for x in curves]
    distinct = list(dict.fromkeys(directions))
    models: list[Forward] = []
    for direction in distinct:
        if _conserves_moment(lattice, curves[directions.index(direction)]):
            models.append(Multiplets(parameters, direction, device))
        else:
            models.append(Tensors(parameters, curves, direction or (), device, is_rough))
    return ByCurve(models, list(map(distinct.index, directions))) if models[1:] else models[0]


def diagonalization(
    parameters: Parameters, curves: Sequence[Curve], device: torch.device
) -> Forward | None:
    """Return the forward model that diagonalizes the magnet, if it is small enough."""
    lattice = parameters.lattice
    if lattice.bits > math.log2(ANISOTROPIC_STATES if lattice.anisotropy else ISOTROPIC_STATES):
        return None
    return _diagonalized(parameters, curves, device)


def _small_torus(cell: Linear[UnitCell], start: Named, bits: float) -> Parameters | None:
    """Return the best torus of the crystal that is so small, if there is one."""
    example = reduced(cell.example)
    most = int(bits / sum(math.log2(k + 1) for k in example.halves))
    if not example.links or most < 2 ** len(example.cell):
        return None
    periods: tuple[tuple[int, ...], ...] = ()
    if example.cell:
        tori = Tori(example)
        options = [tori.compact(cells) for cells in range(most // 2 + 1, most + 1)]
        # An odd number of spins 1/2 would have a Curie tail that the crystal lacks.
        periods = min(
            tori.rated(options, most), key=lambda x: x.cells * sum(example.halves) % 2
        ).periods

    def torus(named: Named) -> Lattice:
        crystal = reduced(cell.at(np.array(list(named.values()))))
        return crystal.torus(periods, crystal.name, notices=False)

    return Parameters(torus, start, {})


def _fragments(lattice: Lattice, bits: float) -> list[list[int]]:
    """Cut a magnet into groups of sites. Each grows by the site that is tied to it most."""
    ties = np.zeros((lattice.sites, lattice.sites))
    for (i, j), strength in zip(lattice.bonds, lattice.strengths, strict=True):
        ties[i, j] = ties[j, i] = abs(strength)
    sizes = np.log2(np.add(lattice.halves, 1))
    groups: list[list[int]] = []
    while ties.any() and len(groups) < MOST_FRAGMENTS:
        group = list(divmod(int(ties.argmax()), lattice.sites))
        while True:
            pulls = ties[group].sum(0) * (sizes + sizes[group].sum() <= bits)
            pulls[group] = 0
            if not pulls.any():
                break
            group.append(int(pulls.argmax()))
        groups.append(group)
        ties[group] = 0
        ties[:, group] = 0
    return groups or [[0]]


def _fragment(parameters: Parameters, sites: list[int], named: Named) -> Lattice:
    whole = parameters.linear.at(np.array(list(named.values())))
    kept = [k for k, bond in enumerate(whole.bonds) if set(bond) <= set(sites)]
    anisotropy = whole.anisotropy
    if anisotropy is not None:
        exchange = anisotropy.exchange and tuple(anisotropy.exchange[k] for k in kept)
        anisotropy = replace(anisotropy.of_sites(sites), exchange=exchange)
    return Lattice(
        whole.name,
        len(sites),
        tuple((sites.index(whole.bonds[k][0]), sites.index(whole.bonds[k][1])) for k in kept),
        tuple(whole.couplings[k] for k in kept),
        spins=tuple(whole.halves[k] / 2 for k in sites),
        laboratory=whole.laboratory,
        anisotropy=anisotropy,
    )


def rough_model(
    parameters: Parameters,
    cell: Linear[UnitCell] | None,
    curves: Sequence[Curve],
    device: torch.device,
) -> Forward:
    """Return a small torus of the `cell`, or else the magnet's fragments without their ties."""
    lattice = parameters.lattice
    is_conserved = all(_conserves_moment(lattice, x) for x in curves)
    bits = STAND_IN_BITS[bool(lattice.anisotropy) + (not is_conserved)]
    start = parameters.named(parameters.start)
    if cell and (torus := _small_torus(cell, start, bits)):
        return _diagonalized(torus, curves, device, is_rough=True)
    groups = _fragments(lattice, bits)
    parts = [Parameters(partial(_fragment, parameters, x), start, {}) for x in groups]
    models = [_diagonalized(x, curves, device, is_rough=True) for x in parts]
    return Mixture(models, list(map(len, groups)))
