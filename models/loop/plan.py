"""The loop network's defaults."""

import math

from torch import Tensor

from ...magnets.lattice import Lattice
from ..config import Config, LoopConfig, Recipe
from ..features import FeatureMaker
from ..wishes import Pilot, Wishes

SECOND_LOOK_SITES = 14
MOST_WINDOW = 64


def plan_loop(lattice: Lattice, wishes: Wishes, pilots: list[Pilot]) -> tuple[Config, Recipe]:
    second_look = (
        wishes.look_ahead == 2 if wishes.look_ahead else lattice.sites <= SECOND_LOOK_SITES
    )
    roomy = wishes.minutes * 27 / len(lattice.bonds) >= 1.5
    floor = (4e-5 if second_look else 1e-4) / (3 if roomy else 1)
    floor = 1e-9 if lattice.sites <= 4 else floor  # there the network is nearly exact, and cheap
    window = wishes.window or max(shortest_window(lattice, pilot, floor) for pilot in pilots)
    config = LoopConfig(
        window, wishes.width or 16, wishes.layers or (2 if roomy else 1), second_look
    )
    batch = min(max(25_000 // (window * len(lattice.bonds)), 8), 64)
    return config, Recipe(256 if lattice.sites <= 4 else batch, 2e-2, weight_decay=0.02)


def shortest_window(lattice: Lattice, pilot: Pilot, floor: float) -> int:
    """Return the shortest window under which a perfect network would leave a variance
    below `floor`.
    """
    ahead = FeatureMaker(lattice, False)(
        pilot.pairing[:, : max(8, (1 << 22) // lattice.sites**2)]
    ).outlook
    survival = float(
        (ahead.signed_now / ahead.total_now).mean().clamp(0.7, 1.0)
    )  # of the sign, a step
    survival += 0.25 * (1 - survival)  # twists cancel in pairs, and some prefixes have few
    for window in range(8, MOST_WINDOW):
        short = (pilot.order <= window).double()
        inside = float(short.mean())
        mean_inside = float((survival**pilot.order * short).sum() / short.sum().clamp(min=1))
        if (1 - inside) * (survival ** (2 * window) + inside * mean_inside**2) < floor:
            return window
    return MOST_WINDOW


def window_for(order: Tensor, trained: int) -> int:
    """Return the window for strings of these lengths, away from the samples of the training.

    Where strings are about as long as the window, those just past it hold all the variance.
    A window that holds nearly every string then pays, and a short string costs only its length.
    """
    longest = math.ceil(float(order.mean() + 4 * order.std())) + 2
    return max(trained, longest) if longest <= MOST_WINDOW else trained
