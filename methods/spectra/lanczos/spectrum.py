"""The levels of a Lanczos run, with weights whose sum over any f estimates Tr f(H)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .costs import SMALL_BLOCK
from .recursion import Step

# Over the spectrum's largest level: the residual below which a level has converged, and the
# distance within which levels are taken together, since float32 makes copies of converged ones.
CONVERGED, TOGETHER = 5e-5, 1e-4
FAINTEST = 1e-6  # the least weight of a real level. That of a copy on its way is far smaller
SPARE_VECTORS = 2  # of a block, beyond a level's degeneracy, before that is believed
MOST_LEVELS = 48  # that are looked at one by one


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
    amplitudes, residuals = vectors[:count].T, (steps[-1].coupling @ vectors[-count:]).T
    return Ritz(levels, vectors, amplitudes * (dimension / count) ** 0.5, residuals)


@dataclass(frozen=True)
class Spectrum:
    """Converged low levels are locked: they count with their exact degeneracy, and no noise."""

    ritz: Ritz
    locked: Tensor  # [K, L], orthonormal eigenvectors over the Ritz vectors
    amplitudes: Tensor  # [K, R], of the random vectors with those projected out
    settled: Tensor  # [K], the states in each level that has converged but is not locked, at least
    first_open: int  # the lowest level that has not converged

    @property
    def random_weights(self) -> Tensor:
        return self.amplitudes.square().sum(1)

    @property
    def weights(self) -> Tensor:
        return self.random_weights + self.locked.square().sum(1)

    @property
    def noisy_states(self) -> Tensor:
        """What the variance is summed with. A weight that came out small by chance must not
        shrink its own error bar.
        """
        weights = self.random_weights
        least = self.settled.maximum((10 * weights).clamp(max=1))
        least[self.first_open : self.first_open + 1] = 1
        return weights.maximum(least)


def lock(ritz: Ritz, dimension: int, below: float | None = None) -> Spectrum:
    """A level's degeneracy is the rank of its amplitudes, if that is clearly below the block's.

    With `below`, it locks all levels under that energy, whatever they are like, and no other.
    """
    levels, (count, vectors) = ritz.levels, ritz.amplitudes.shape
    scale, first_open = float(levels.abs().max()), count
    found: list[tuple[slice, Tensor]] = []
    most = min(MOST_LEVELS, dimension // (2 * vectors))
    edges = [0, *((levels.diff() > TOGETHER * scale).nonzero()[:, 0] + 1).tolist(), count]
    for rows in map(slice, edges[:-1], edges[1:]):
        if ritz.amplitudes[rows].square().sum() < FAINTEST:
            continue
        states, strengths, _ = torch.linalg.svd(ritz.amplitudes[rows], full_matrices=False)
        states = states[:, strengths**2 > FAINTEST / vectors]
        residual = float((states.T @ ritz.residuals[rows]).norm(dim=1).max())
        if below is not None:
            if levels[rows.start] > below:
                first_open = rows.start
                break
        elif residual > CONVERGED * scale or len(found) >= most:
            # What has yet to converge may end up among the levels just below it.
            found = [x for x in found if levels[x[0].start] < levels[rows.start] - residual]
            first_open = rows.start
            break
        found.append((rows, states))

    locked, settled = [levels.new_zeros(count, 0)], torch.zeros_like(levels)
    amplitudes = ritz.amplitudes.clone()
    for rows, states in found:
        is_whole = states.shape[1] <= vectors - SPARE_VECTORS and vectors >= SMALL_BLOCK
        if is_whole or below is not None:
            locked.append(torch.nn.functional.pad(states, [0, 0, rows.start, count - rows.stop]))
            amplitudes[rows] = 0
        else:
            settled[rows] = states.square().sum(1)
    others = dimension - sum(x.shape[1] for x in locked)
    amplitudes *= (others / vectors) ** 0.5 / amplitudes.norm(dim=0).clamp(min=1e-300)
    return Spectrum(ritz, torch.cat(locked, 1), amplitudes, settled, first_open)


def smooth_weights(ritz: Ritz, dimension: int) -> Tensor:
    """Weights that change smoothly with H, as those of `lock` do not.

    Locking fades out over a range of energy that holds about twice as many states as the block.
    """
    vectors, levels = ritz.amplitudes.shape[1], ritz.levels
    top = float(levels[min(5 * vectors, len(levels) - 1)])
    locked = lock(ritz, dimension, top).locked.square().sum(1)
    counted = (locked.cumsum(0) - vectors).clamp(0, vectors)
    shares, above = counted.diff(prepend=counted[:1] * 0), levels - levels[locked > 0.1][0]
    width = shares @ above / shares.sum().clamp(min=1e-9) + TOGETHER * levels.abs().max()
    fading = ((1.3 - above / width) / 0.8).clamp(0, 1)
    return ritz.weights.lerp(locked, fading**2 * (3 - 2 * fading) * (levels <= top))
