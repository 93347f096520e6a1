"""The sign of each prefix of an XXZ or XYZ string: its matrix's trace over 2^loops.

That is +1 or -1, or 0 if some loop has no trace. The matrix is held whole, so this suits clusters.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ...magnets.hamiltonian import SpinTerms, basis, dense, tensor_rows
from ...magnets.lattice import Lattice

MOST_SITES = 6
AHEAD = 3  # each candidate alone, and with one and with two more operators


def _operators(lattice: Lattice) -> Tensor:
    """Return [B, D, D]: 1/2 - 2 S.(R S) of each rotated bond with c > 0,
    and else 1/2 + 2 S.(R S).
    """
    states = basis(lattice.halves, 0, 1)
    none = np.zeros((lattice.sites, 3))
    found = []
    for ends, coupling, turn in zip(*lattice.rotated[:3], strict=True):
        terms = SpinTerms([ends], -2 * np.sign(coupling) * turn.round()[None], none)
        found.append(dense(tensor_rows(lattice.halves, terms, 1, states, states)).real)
    return torch.stack(found) + torch.eye(len(states)) / 2


class PrefixTraces(nn.Module):
    stay: Tensor
    move: Tensor
    other: Tensor
    ahead: Tensor

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        operators = _operators(lattice)
        shares = torch.tensor(lattice.rotated.couplings).abs().double() / lattice.total_coupling
        mean = torch.tensordot(shares, operators, 1)
        unit = torch.eye(operators.shape[1]).double()
        ahead = [unit[None], *(mean.matrix_power(k) @ operators for k in range(AHEAD))]
        # An operator has two elements in a row. The padding selects a last one, which is 1.
        operators = torch.cat([operators, unit[None]])
        other = (operators * (1 - unit)).abs().argmax(2, keepdim=True)
        buffers = {
            "stay": operators.diagonal(0, 1, 2)[:, :, None].clone(),
            "move": (operators * (1 - unit)).gather(2, other),
            "other": other,
            "ahead": torch.cat(ahead).mT.flatten(1),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, strings: Tensor, loops: Tensor) -> Tensor:
        """Return the traces [1 + AHEAD B, S, T] of each prefix and its continuations,
        over 2^`loops`.
        """
        size = self.stay.shape[1]
        matrix = torch.eye(size, dtype=torch.float64, device=strings.device)
        found = self.of_prefixes(matrix.expand(strings.shape[0], size, size), strings)
        return (found * (-loops.double()).exp2()).float()

    def of_prefixes(self, matrix: Tensor, strings: Tensor) -> Tensor:
        """Return the traces of `forward` before they are scaled, starting from `matrix`."""
        found = [self.ahead @ matrix.flatten(1).t()]
        for bond in strings.unbind(1):
            matrix = self.multiplied(matrix, bond)
            found.append(self.ahead @ matrix.flatten(1).t())
        return torch.stack(found, 2)

    def multiplied(self, matrix: Tensor, bond: Tensor) -> Tensor:
        """Return each matrix [S, D, D] with the operator of its bond [S] applied from the left."""
        moved = matrix.gather(1, self.other[bond].expand(-1, -1, matrix.shape[2]))
        return torch.addcmul(self.stay[bond] * matrix, self.move[bond], moved)
