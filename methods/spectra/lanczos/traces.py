"""Thermal traces of many problems, with what their errors are made of.

The traces of different sectors add, and those of different blocks of vectors average. Their
covariance is kept as a matrix A of "pulls", with covariance A'A: each row is one independent error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....magnets.problem import Problem

COLUMNS = ("one", "exchange", "exchange_squared", "moment", "moment_squared", "exchange_moment")
# Where the moment is not conserved, H holds the field, and the squares are Kubo's products. Those
# have an estimate of Z of their own, whose noise they share.
WITH_RESPONSE = (
    "one", "energy", "energy_squared",
    "response_one", "spin", "spin_squared", "moment", "moment_squared",
)  # fmt: skip


class InSector(NamedTuple):
    """The `Traces` of one sector at each of T temperatures, divided by exp(-beta lowest)."""

    lowest: float
    sums: Tensor  # [T, 3], of 1, the exchange energy and its square
    pulls: Tensor  # [T, rows, 3]
    drift: Tensor  # [T, 3]
    pairs: Tensor  # [T, V]
    scatter: Tensor  # [T, 3, V]


@dataclass(frozen=True)
class Traces:
    """Tr exp(-beta H) times each of the `COLUMNS`, over exp(log_scale), for n problems."""

    log_scale: Tensor  # [n]
    sums: Tensor  # [n, 6]
    pulls: Tensor  # [n, 6, 6], independent errors of the sums, row by row
    drift: Tensor  # [n, 6], how far the last fifth of the steps still moved them
    pairs: Tensor  # [n, V], likewise times S^z_i S^z_j by orbit, and by momentum
    scatter: Tensor  # [n, 3, V]: their variance, their covariance with Z, and Z's variance
    columns: tuple[str, ...] = field(default=COLUMNS, kw_only=True)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.log_scale, self.sums, self.pulls, self.drift, self.pairs, self.scatter

    @property
    def log_z(self) -> Tensor:
        return self.log_scale + self.sums[:, 0].log()

    def row(self, number: int) -> "Traces":
        return Traces(*(x[number : number + 1] for x in self.tensors), columns=self.columns)

    def to_dict(self) -> dict[str, Any]:
        return {k: x.tolist() if isinstance(x, Tensor) else list(x) for k, x in vars(self).items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Traces":
        log_scale, sums, pulls, drift, pairs, scatter = (
            torch.as_tensor(stored[x.name], dtype=torch.float64) for x in fields(cls)[:-1]
        )
        columns = tuple(stored.get("columns", COLUMNS))
        # Results up to format 4 name no columns, and their response shares the energy's Z.
        if "columns" not in stored and sums.shape[1] > len(COLUMNS):
            columns = WITH_RESPONSE
            sums, pulls, drift = (x[..., [0, 1, 2, 0, 3, 4, 5, 6]] for x in (sums, pulls, drift))
            pulls = _compressed(pulls)
        return cls(log_scale, sums, pulls, drift, pairs, scatter, columns=columns)


def _compressed(pulls: Tensor) -> Tensor:
    """Return a square matrix with the same A'A. Forming A'A itself would lose a cold C's error."""
    padded = torch.nn.functional.pad(pulls, [0, 0, 0, pulls.shape[-1]])
    return torch.linalg.qr(padded, mode="r").R


def combined(parts: Sequence[Traces], weights: Sequence[float] | None = None) -> Traces:
    """Return the weighted sum of independent parts."""
    log_scale, sums, pulls, drift, pairs, scatter = (
        torch.stack(x, 1) for x in zip(*(part.tensors for part in parts), strict=True)
    )
    top = log_scale.amax(1)
    factor = (log_scale - top[:, None]).exp() * sums.new_tensor(weights or [1.0] * len(parts))
    once = factor[:, :, None]
    twice = factor[:, :, None, None]
    return Traces(
        top,
        (once * sums).sum(1),
        _compressed((twice * pulls).flatten(1, 2)),
        (once * drift).sum(1),
        (once * pairs).sum(1),
        (twice**2 * scatter).sum(1),
        columns=parts[0].columns,
    )


def averaged(parts: Sequence[tuple[Traces, int]]) -> Traces:
    """Average whole estimates, each given with its number of vectors."""
    counts = [max(count, 1) for _, count in parts]
    return combined([traces for traces, _ in parts], [x / sum(counts) for x in counts])


class ThermalGrid:
    """The problems of a task, which share their distinct temperatures."""

    def __init__(self, problems: Sequence[Problem], columns: tuple[str, ...] = COLUMNS) -> None:
        self.columns = columns
        self.beta, zeeman = torch.tensor(
            [(x.beta, x.zeeman) for x in problems], dtype=torch.float64
        ).T
        self.beta_h = self.beta * zeeman
        self.betas, self.place = self.beta.unique(return_inverse=True)

    def traces(self, found: InSector, moment: float) -> Traces:
        """Return the traces of the sector with this S^z and of its mirror image, in each field."""
        if self.columns == WITH_RESPONSE:
            sums, pulls, *rest = (x[self.place] for x in found[1:])
            return Traces(
                -self.beta * found.lowest, sums, _compressed(pulls), *rest, columns=self.columns
            )
        gap = 2 * moment * self.beta_h.abs()
        both = 1 + (-gap).exp() if moment else torch.ones_like(gap)
        odd = -moment * self.beta_h.sign() * (-gap).expm1()
        mixing = both.new_zeros(len(gap), 3, len(COLUMNS))
        mixing[:, 0, 0] = mixing[:, 1, 1] = mixing[:, 2, 2] = both
        mixing[:, 0, 3] = mixing[:, 1, 5] = odd
        mixing[:, 0, 4] = both * moment**2
        sums, drift = ((x[self.place, None] @ mixing)[:, 0] for x in (found.sums, found.drift))
        return Traces(
            gap / 2 - self.beta * found.lowest,
            sums,
            _compressed(_compressed(found.pulls)[self.place] @ mixing),
            drift,
            found.pairs[self.place] * both[:, None],
            found.scatter[self.place] * both[:, None, None] ** 2,
        )
