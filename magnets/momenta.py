"""The wave vectors at which S(q) is reported."""

import itertools
import math

import torch
from torch import Tensor

from .lattice import Geometry, Lattice

POWDER_POINTS = 49


def geometry_of(lattice: Lattice) -> Geometry:
    """Return the lattice's geometry.

    A bond file has none, so its site k is put at x = k on a ring.
    """
    ring = tuple((float(site),) for site in range(lattice.sites))
    return lattice.geometry or Geometry(ring, ((1.0,),), (lattice.sites,))


def zone_lattice(lattice: Lattice) -> Tensor:
    """Return the nearest vectors by which S(q) repeats, [count, dimension], zero first."""
    geometry = geometry_of(lattice)
    reciprocal = 2 * math.pi * torch.tensor(geometry.cell, dtype=torch.float64).inverse().T
    steps = list(itertools.product((0, 1, -1), repeat=len(geometry.cell)))
    return geometry.zones * torch.tensor(steps, dtype=torch.float64) @ reciprocal


def momenta(lattice: Lattice) -> Tensor:
    """Return the momenta of the torus over one period of S(q), nearest the origin: [count,
    dimension].

    With several sites in a cell, that period is an extended Brillouin zone. A molecule has the
    lengths |q| of a powder average instead.
    """
    geometry = geometry_of(lattice)
    if not geometry.cell:
        return _powder_momenta(geometry)
    shifts = zone_lattice(lattice)
    axes = len(geometry.size)
    period = shifts[[3 ** (axes - 1 - axis) for axis in range(axes)]]
    counts = [geometry.zones * side for side in geometry.size]
    grid = list(itertools.product(*([k / count for k in range(count)] for count in counts)))
    shares = torch.tensor(grid, dtype=torch.float64)
    if geometry.periods:
        periods = torch.tensor(geometry.periods, dtype=torch.float64)
        shares = (shares * periods.diagonal() @ periods.inverse().T).round(decimals=12) % 1
    images = (shares @ period)[:, None] - shifts
    nearest = images.norm(dim=-1).round(decimals=9).argmin(1)
    return images[torch.arange(len(images)), nearest].round(decimals=12) + 0.0


def _powder_momenta(geometry: Geometry) -> Tensor:
    """Return momenta from 0 to two turns of the phase over the shortest distance."""
    distances = torch.pdist(torch.tensor(geometry.positions, dtype=torch.float64))
    shortest = float(distances[distances > 0].min()) if distances.any() else 1.0
    return torch.linspace(0, 4 * math.pi / shortest, POWDER_POINTS, dtype=torch.float64)[:, None]


def structure_weights(lattice: Lattice, pairs: Tensor, orbit: Tensor) -> Tensor:
    """Return w [momenta, P] in S(q) = 3/4 + sum_p w_p <S_i.S_j>_p, for pairs grouped in orbits."""
    positions = torch.tensor(geometry_of(lattice).positions, dtype=torch.float64)
    apart = positions[pairs[0]] - positions[pairs[1]]
    if geometry_of(lattice).cell:
        phases = ((apart @ q).cos() for q in momenta(lattice))
    else:  # Debye's mean over the directions of q
        phases = ((apart.norm(dim=1) * q / math.pi).sinc() for q in momenta(lattice))
    sums = [torch.bincount(orbit, phase) for phase in phases]
    return torch.stack(sums) * 2 / lattice.sites


def reported_momenta(lattice: Lattice) -> Tensor:
    """Return the `momenta`, in reciprocal-lattice units for a user's own cell."""
    geometry = geometry_of(lattice)
    found = momenta(lattice)
    if not geometry.reciprocal_units:
        return found
    cell = torch.tensor(geometry.cell, dtype=torch.float64)
    return (found @ cell.T / (2 * math.pi)).round(decimals=9) + 0.0
