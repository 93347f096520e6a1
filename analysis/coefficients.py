"""The coefficients of the controls, fitted on samples that are independent of the test set."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .layout import ORDER, SIGN
from .weighted import Controls


@dataclass(frozen=True)
class Coefficients:
    centre: Tensor  # of the controls' log scale
    shared: Tensor  # [G, Q], of every control in every column
    own: Tensor  # [P], of each orbit's control in its own column
    energy: Tensor | None  # [G, 2], for s and n s in the energy, where the fit sets them apart

    def improve(self, columns: Tensor, controls: Controls) -> Tensor:
        """The improved columns [S, Q], and the energy's own two after them if it has them."""
        values = controls.centred(self.centre)
        improved = columns - values @ self.shared
        if controls.pairs is not None:
            improved[:, -len(self.own) :] -= controls.pairs * self.own
        if self.energy is None:
            return improved
        return torch.cat([improved, columns[:, :2] - values @ self.energy], 1)


def regress(values: Tensor, targets: Tensor) -> Tensor:
    """c* [G, Q] from sum_i c_i <g_i g_j> = Cov(target, g_j), the paper's equation for c*.

    The left side uses the known mean of zero. A control that has lost its zero mean, as when one
    parity never occurs, then gets almost no weight.
    """
    size = values.square().mean(0).sqrt().clamp(min=1e-150)
    unit = values / size
    gram = (unit.T @ unit).nan_to_num()  # a NaN is reported from the bins, not from here
    inverse = torch.linalg.pinv(gram, rtol=1e-11, hermitian=True)
    return inverse @ (unit.T @ (targets - targets.mean(0))) / size[:, None]


def fit(columns: Tensor, controls: Controls, method: str = "joint") -> Coefficients:
    """Fit on columns [S, Q] and their controls.

    `joint` regresses every column on every control. Since c* is linear in its target, n s - R s
    then has its best coefficients for every R at once, and so has every other ratio: this is the
    paper's 2 x 2 fit with its iteration solved. `paper` follows the paper step by step.
    """
    centre = controls.log_scale.median().clamp(min=-1e29)
    values = controls.centred(centre)
    shared, own, energy = regress(values, columns), columns.new_zeros(0), None
    if (pairs := controls.pairs) is not None:
        orbits = pairs.shape[1]
        explained = regress(values, pairs)
        rest, target = pairs - values @ explained, columns[:, -orbits:]
        own = ((target - target.mean(0)) * rest).sum(0) / rest.square().sum(0).clamp(min=1e-150)
        shared[:, -orbits:] -= explained * own
    if method == "paper" and values.shape[1] >= 2:
        shared[:, :2] = 0
        for column in (SIGN, ORDER):
            shared[column, column] = regress(values[:, [column]], columns[:, [column]])[0, 0]
        energy = torch.zeros_like(shared[:, :2])
        energy[:2] = _iterate(values[:, :2], columns[:, :2], shared[:2, :2])
    return Coefficients(centre, shared, own, energy)


def _iterate(values: Tensor, columns: Tensor, start: Tensor) -> Tensor:
    """Estimate R, fit both controls to n s - R s, and repeat. h improves s, and h_O n s."""
    coefficients = start
    for _ in range(50):
        sign, order_sign = (columns - values @ coefficients).mean(0)
        ratio = order_sign / sign
        best = regress(values, columns[:, [ORDER]] - ratio * columns[:, [SIGN]])[:, 0]
        coefficients = torch.stack([-best[SIGN] / ratio, best[ORDER]]).diag()
    return torch.where(coefficients.isfinite().all(), coefficients, start)
