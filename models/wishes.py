"""What a model is planned from."""

from collections.abc import Collection
from dataclasses import dataclass

from torch import Tensor

from ..errors import SettingError


@dataclass(frozen=True)
class Pilot:
    """A first look at the samples of one beta."""

    beta: float
    cutoff: int
    order: Tensor  # [S]
    pairing: Tensor  # [2N, S]


@dataclass(frozen=True)
class Wishes:
    """What the user asked for. `None` leaves the choice to us."""

    kind: str
    paper: bool
    minutes: float
    width: int | None
    layers: int | None
    window: int | None
    look_ahead: int | None
    ablated: Collection[str]

    def __post_init__(self) -> None:
        if self.kind == "loop" and (self.paper or self.ablated):
            raise SettingError("--preset paper and the ablations are for --model transformer.")
        if self.kind != "loop" and (self.window or self.look_ahead):
            raise SettingError("--window and --look-ahead are for --model loop.")
        if self.kind != "loop" and (self.width or 4) % 4:
            raise SettingError("The transformer's --width must be a multiple of 4, for its heads.")

    @property
    def bars_short_strings(self) -> bool:
        """Tell whether to bar lengths too rare to learn from.

        Without priors, nothing else keeps q off them.
        """
        return self.paper or "priors" in self.ablated
