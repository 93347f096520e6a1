"""What a network offers to its users."""

from collections.abc import Sequence
from typing import Any, Protocol

from torch import Tensor, nn

Strings = tuple[Tensor, Tensor]  # strings [S, L] and their signs [S]


class Objective(Protocol):
    @property
    def model(self) -> nn.Module: ...

    @property
    def parts(self) -> Sequence[nn.Module]:
        """Return the networks that are clipped, validated and stopped each by itself."""

    def batches(self, strings: Tensor, sign: Tensor, size: int) -> Sequence[Any]:
        """Cut a pool of strings into batches, with the work that does not need the weights."""

    def losses(self, batch: Any, beta: float, progress: float) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the loss to descend, and named figures to log."""

    def assess(self, batch: Any, beta: float) -> tuple[Tensor | None, Tensor]:
        """Return validation losses by part (None to judge by the gain),
        and log(q / |W|) by string.
        """


class Model(Protocol):
    """What every model offers an estimate."""

    cost: int  # rough work for one string, about 100 to a microsecond of a CPU core
    memory: int  # bytes that one string of a chunk holds at the peak, off the CPU
    improves_pairs: bool  # whether it also has `pair_values`

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        """Return values [S, G] and a log scale [S]. The values times exp(scale) have mean zero.

        `spins` asks for a control of the susceptibility too, if the model has one.
        """

    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        """Return values [count, S] with the mean <s S_i.S_j>, for pairs [count, 2, S] of sites."""

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """Return the share [2] of the controls' even and odd parts on strings past `longest`."""
