"""The coefficients of the controls, fitted on samples that are independent of the test set."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .layout import COLUMNS, SIGN
from .weighted import Controls

ORDER = COLUMNS.index("order")  # the paper's numerator, among a network's columns and controls
# So many of the largest samples are cut down, or at most this share of them. These are chosen by
# hand. They can cost gain, but cannot bias a mean.
CUT_SAMPLES = 60
UNCUT_SHARE = 0.8
PAPER_ITERATIONS = 50


@dataclass(frozen=True)
class Coefficients:
    centre: Tensor  # of the controls' log scale
    shared: Tensor  # [G, Q], of every control in every column
    by_orbit: Tensor  # [P], of each orbit's control in its own column
    energy: Tensor | None  # [G, 2], for s and n s in the energy, where the method sets them apart

    def to_dict(self) -> dict[str, Any]:
        """Return the form that a checkpoint keeps, whose keys must never change."""
        return {
            "centre": self.centre,
            "shared": self.shared,
            "own": self.by_orbit,
            "energy": self.energy,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Coefficients":
        return cls(stored["centre"], stored["shared"], stored["own"], stored["energy"])

    def improve(self, columns: Tensor, controls: Controls) -> Tensor:
        """Return the improved columns [S, Q], and the energy's own two after them if it
        has them.
        """
        values = controls.centred(self.centre)
        improved = columns - values @ self.shared
        if controls.pairs is not None:
            improved[:, -len(self.by_orbit) :] -= controls.pairs * self.by_orbit
        if self.energy is None:
            return improved
        return torch.cat([improved, columns[:, :2] - values @ self.energy], 1)


def regress(values: Tensor, targets: Tensor) -> Tensor:
    """Solve for c* [G, Q] from sum_i c_i <g_i g_j> = <target g_j>, the paper's equation for c*.

    The targets are centred. The left side uses the known mean of zero. A control that has lost its
    zero mean, as when one parity never occurs, then gets almost no weight.
    """
    size = values.square().mean(0).sqrt().clamp(min=1e-150)
    unit = values / size
    gram = (unit.T @ unit).nan_to_num()  # a NaN is reported from the bins, not from here
    inverse = torch.linalg.pinv(gram, rtol=1e-11, hermitian=True)
    return inverse @ (unit.T @ targets) / size[:, None]


def calibrate(
    columns: Tensor, controls: Controls, method: str = "joint", probes: Tensor | None = None
) -> Coefficients:
    """Find c* from columns [S, Q] and their controls. The last rows may be weighted `probes`.

    `joint` regresses every column on every control. Since c* is linear in its target, n s - R s
    then has its best coefficients for every R at once, and so has every other ratio: this is the
    paper's 2 x 2 system with its iteration solved. `paper` follows the paper step by step.
    `ratio` is for weighted samples, and leaves the sign as it is.

    Hot samples have few distinct strings, which some mix of the controls can interpolate. The
    probes show what that mix would do to rarer strings.
    """
    probes = columns.new_zeros(0) if probes is None else probes
    usual = len(columns) - len(probes)
    weight = torch.cat([probes.new_ones(usual), probes.sqrt()])[:, None]
    centre = controls.log_scale[:usual].median().clamp(min=-1e29)
    values = controls.centred(centre)
    mean = columns[:usual].mean(0)
    if method == "ratio":
        return Coefficients(
            centre, _for_ratios(columns, values, weight), columns.new_zeros(0), None
        )
    if len(probes):  # a first regression gives a far better mean to centre on
        first = regress(values * weight, (columns - mean) * weight)
        mean = mean - values[:usual].mean(0) @ first
    values = values * weight
    targets = (columns - mean) * weight
    shared = regress(values, targets)
    by_orbit = columns.new_zeros(0)
    energy = None
    if controls.pairs is not None:
        pairs = controls.pairs * weight
        orbits = controls.pairs.shape[1]
        explained = regress(values, pairs)
        rest = pairs - values @ explained
        target = targets[:, -orbits:]
        by_orbit = (target * rest).sum(0) / rest.square().sum(0).clamp(min=1e-150)
        shared[:, -orbits:] -= explained * by_orbit
    if method == "paper" and values.shape[1] >= 2:
        shared[:, :2] = 0
        for column in (SIGN, ORDER):
            shared[column, column] = regress(values[:, [column]], targets[:, [column]])[0, 0]
        energy = torch.zeros_like(shared[:, :2])
        energy[:2] = _iterate(values[:usual, :2], columns[:usual, :2], shared[:2, :2])
    return Coefficients(centre, shared, by_orbit, energy)


def _for_ratios(columns: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """Fit each column as a multiple of the sign's plus controls, and keep the controls' part.

    The largest samples are cut down to one size, or a few would set every coefficient.
    """
    size = (values / values.abs().mean(0).clamp(min=1e-150)).square().sum(1, keepdim=True).sqrt()
    size = size + columns[:, [SIGN]].abs() / columns[:, SIGN].abs().mean()
    weight = weight * (size.quantile(max(UNCUT_SHARE, 1 - CUT_SAMPLES / len(size))) / size).clamp(
        max=1
    )
    return regress(torch.cat([columns[:, [SIGN]], values], 1) * weight, columns * weight)[1:]


def _iterate(values: Tensor, columns: Tensor, start: Tensor) -> Tensor:
    """Estimate R, fit both controls to n s - R s, and repeat. h improves s, and h_O n s."""
    coefficients = start
    for _ in range(PAPER_ITERATIONS):
        sign, order_sign = (columns - values @ coefficients).mean(0)
        ratio = order_sign / sign
        target = columns[:, [ORDER]] - ratio * columns[:, [SIGN]]
        best = regress(values, target - target.mean())[:, 0]
        coefficients = torch.stack([-best[SIGN] / ratio, best[ORDER]]).diag()
    return torch.where(coefficients.isfinite().all(), coefficients, start)
