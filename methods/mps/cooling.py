"""The way from beta = 0 to each temperature, for a batch of fields."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import Array
from .blocks import Blocks
from .environment import Ends
from .state import State

# A splitting of fourth order, with the shares of exp(-tau H_AB) and exp(-tau H_BA) in turn. They
# are those of Omelyan, Mryglod and Folk's position-extended Forest-Ruth rule (cond-mat/0110585).
_XI = 0.1786178958448091
_LAMBDA = -0.2123418310626054
_CHI = -0.06626458266981849
# The splitting is symmetric, and these are its shares up to the middle one.
SHARES = (_XI, (1 - 2 * _LAMBDA) / 2, _CHI, _LAMBDA, 1 - 2 * (_CHI + _XI))


class Cooling:
    """H = H_0 - sum_P strength_P probe_P, with `strengths` [n, P] in the couplings' unit."""

    def __init__(self, blocks: Blocks, strengths: Array, device: torch.device) -> None:
        self.blocks = blocks
        bare = blocks.hamiltonians
        probes = blocks.probes  # [2, P, states, states]
        zeeman = -np.einsum("np,kpij->knij", strengths, probes)
        energies = bare[:, None] + zeeman
        self.width = float(np.ptp(np.linalg.eigvalsh(energies), axis=2).max())
        splitting = energies
        commutator = bare[:, None] @ zeeman - zeeman @ bare[:, None]
        if abs(commutator).max() <= 1e-12 * self.width**2:
            # The gates of A B hold each site once. A conserved moment in them alone is exact, and
            # limits the step only so that one gate does not tilt the Schmidt values too far.
            splitting = np.array([bare[0] + 2 * zeeman[0], bare[1] + 0 * zeeman[1]])
            widths = [np.ptp(np.linalg.eigvalsh(x), axis=-1).max() for x in (bare, zeeman)]
            self.width = float(max(widths[0], widths[1] / 2))
        is_real = not (
            abs(energies.imag).max() > 1e-13 * self.width or abs(probes.imag).max() > 1e-13
        )

        def on_device(array: np.ndarray) -> Tensor:
            return torch.tensor(array.real if is_real else array, device=device)

        self.energies = on_device(energies)
        self.probes = on_device(probes)
        self.levels, self.vectors = torch.linalg.eigh(on_device(splitting))

    def _gate(self, parity: int, tau: float) -> Tensor:
        vectors = self.vectors[parity]
        return vectors * (-tau * self.levels[parity]).exp()[:, None] @ vectors.mH

    def _cool(self, state: State, rise: float, longest: float) -> None:
        """Raise beta by `rise`, in steps that are at most `longest`. The state takes half of it."""
        steps = math.ceil(rise / longest)
        tau = rise / steps / 2
        gates = [self._gate(k % 2, tau * share) for k, share in enumerate(SHARES)]
        gates += reversed(gates[:-1])
        between_steps = self._gate(0, 2 * tau * SHARES[0])
        for step in range(steps):
            for k, gate in enumerate([between_steps if step else gates[0], *gates[1:-1]]):
                state.apply(k % 2, gate)
        state.apply(0, gates[-1])

    def stops(self, betas: Sequence[float], most: int, step: float) -> Iterator[Ends]:
        """Yield the state at each of the rising `betas`. The unit of a `step` is 1 / width."""
        state = State(self.blocks.dimensions, most, self.energies[0])
        for rise in np.diff(betas, prepend=0).tolist():
            self._cool(state, rise, step / self.width)
            yield Ends(state)

    def means(self, ends: Ends) -> Tensor:
        """Return ln Z, E and each probe's mean, per site, as [n, 2 + P]."""
        densities = torch.stack([ends.density(k) for k in (0, 1)])
        energy = torch.einsum("knij,knji->n", densities, self.energies).real
        moments = torch.einsum("knij,kpji->np", densities, self.probes).real
        return torch.cat([ends.log_z[:, None], energy[:, None], moments], 1) / self.blocks.sites
