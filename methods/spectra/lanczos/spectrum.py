"""The Ritz values E_k of a Lanczos run, with weights such that sum w_k f(E_k) estimates Tr f(H).

When it is cold a few levels hold all the weight, and their random weights would be tens of percent
off. A converged level is therefore deflated: its weight becomes its degeneracy, and its
eigenvectors are projected out of the random vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .costs import SMALL_BLOCK
from .recursion import Step

# Both are shares of the largest level, and a few hundred times the rounding of float32. A level
# has converged when its residual is below the first. Ritz values within the second count as one
# level, since the recursion makes copies of converged ones.
CONVERGED = 5e-5
DEGENERATE = 1e-4
FAINTEST = 1e-6  # the least weight of a real level. A copy that is still forming has far less
SPARE_VECTORS = 2  # a rank is believed if the block has this many vectors more
MOST_LEVELS = 48  # each costs a singular value decomposition, and higher ones gain little


@dataclass(frozen=True)
class Ritz:
    """The eigenpairs of the block tridiagonal matrix. K counts them."""

    levels: Tensor  # [K]
    vectors: Tensor  # [steps * R, K], over the Lanczos vectors
    amplitudes: Tensor  # [K, R], on the first block, times the root of the dimension over R
    residuals: Tensor  # [K, R]

    @property
    def weights(self) -> Tensor:
        return self.amplitudes.square().sum(1)


def ritz_pairs(steps: Sequence[Step], dimension: int) -> Ritz:
    count = len(steps[0].alive)
    matrix = torch.block_diag(*(x.diagonal for x in steps))
    for k, step in enumerate(steps[:-1]):
        matrix[(k + 1) * count : (k + 2) * count, k * count : (k + 1) * count] = step.coupling
    alive = torch.cat([torch.ones(count, dtype=torch.bool), *(x.alive for x in steps[:-1])])
    levels, found = torch.linalg.eigh(matrix[alive][:, alive])
    vectors = found.new_zeros(len(alive), len(levels)).index_put_((alive,), found)
    amplitudes = vectors[:count].T
    residuals = (steps[-1].coupling @ vectors[-count:]).T
    return Ritz(levels, vectors, amplitudes * (dimension / count) ** 0.5, residuals)


@dataclass(frozen=True)
class Spectrum:
    """A run's Ritz pairs, split into the deflated levels and the random rest."""

    ritz: Ritz
    deflated: Tensor  # [K, L], orthonormal eigenvectors over the Ritz vectors
    amplitudes: Tensor  # [K, R], of the random vectors with those projected out
    least_states: Tensor  # [K], the least degeneracy of a converged level that is not deflated
    first_unconverged: int  # the lowest level that has not converged

    @property
    def random_weights(self) -> Tensor:
        return self.amplitudes.square().sum(1)

    @property
    def weights(self) -> Tensor:
        return self.random_weights + self.deflated.square().sum(1)

    @property
    def noisy_states(self) -> Tensor:
        """Return the weights of the states in the variance of a trace.

        A low level whose weight came out small by chance must not shrink its own error bar, so it
        counts as one state, or as ten times its weight if that is less.
        """
        weights = self.random_weights
        least = self.least_states.maximum((10 * weights).clamp(max=1))
        least[self.first_unconverged : self.first_unconverged + 1] = 1
        return weights.maximum(least)


def deflate(ritz: Ritz, dimension: int, below: float | None = None) -> Spectrum:
    """Deflate the converged levels, from the lowest up.

    A level's degeneracy is the rank of its amplitudes on the first block, if that is clearly less
    than the block's size. With `below`, exactly the levels under that energy are deflated.
    """
    levels = ritz.levels
    (count, vectors) = ritz.amplitudes.shape
    scale = float(levels.abs().max())
    first_unconverged = count
    found: list[tuple[slice, Tensor]] = []
    most = min(MOST_LEVELS, dimension // (2 * vectors))
    edges = [0, *((levels.diff() > DEGENERATE * scale).nonzero()[:, 0] + 1).tolist(), count]
    for rows in map(slice, edges[:-1], edges[1:]):
        if ritz.amplitudes[rows].square().sum() < FAINTEST:
            continue
        states, strengths, _ = torch.linalg.svd(ritz.amplitudes[rows], full_matrices=False)
        states = states[:, strengths**2 > FAINTEST / vectors]
        residual = float((states.T @ ritz.residuals[rows]).norm(dim=1).max())
        if below is not None:
            if levels[rows.start] > below:
                first_unconverged = rows.start
                break
        elif residual > CONVERGED * scale or len(found) >= most:
            # What has yet to converge may end up among the levels just below it.
            found = [x for x in found if levels[x[0].start] < levels[rows.start] - residual]
            first_unconverged = rows.start
            break
        found.append((rows, states))

    deflated = [levels.new_zeros(count, 0)]
    least_states = torch.zeros_like(levels)
    amplitudes = ritz.amplitudes.clone()
    for rows, states in found:
        is_whole = states.shape[1] <= vectors - SPARE_VECTORS and vectors >= SMALL_BLOCK
        if is_whole or below is not None:
            deflated.append(torch.nn.functional.pad(states, [0, 0, rows.start, count - rows.stop]))
            amplitudes[rows] = 0
        else:
            least_states[rows] = states.square().sum(1)
    others = dimension - sum(x.shape[1] for x in deflated)
    amplitudes *= (others / vectors) ** 0.5 / amplitudes.norm(dim=0).clamp(min=1e-300)
    return Spectrum(ritz, torch.cat(deflated, 1), amplitudes, least_states, first_unconverged)
