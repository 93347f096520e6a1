"""The drawings of the method page: a twist of a loop with chords, and a loop with a trace."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...magnets.anisotropy import Array
from ...reports.plots import save_figure

ARC = (0.12, 0.56)  # in turns of the circle: the ends of the chord that is toggled
CROSSING = (0.3, 0.85)
BESIDE = (0.63, 0.78)


def _at(turn: float) -> Array:
    return np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])


def _loop(axes: Axes, toggled: bool) -> None:
    for (start, stop), is_arc in ((ARC, True), ((ARC[1], ARC[0] + 1), False)):
        colour = "C0" if is_arc else "0.35"
        way = -1 if is_arc and toggled else 1
        axes.plot(*np.array([_at(x) for x in np.linspace(start, stop, 60)]).T, color=colour, lw=2)
        for turn in (start + (stop - start) * x for x in (0.25, 0.75)):
            arrow = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 20}
            axes.annotate("", tuple(_at(turn + way * 0.012)), tuple(_at(turn)), arrowprops=arrow)
    chords = {
        f"a twist, {'on' if toggled else 'off'}": (ARC, "C3", toggled, (0.45, 0.58)),
        "a twist" if toggled else "no twist": (
            CROSSING,
            "C3" if toggled else "C2",
            False,
            (0.5, -0.3),
        ),
        "no twist ": (BESIDE, "C2", False, (-0.2, -0.66)),
    }
    for name, (ends, colour, is_on, place) in chords.items():
        points = np.array([_at(x) for x in ends]).T
        axes.plot(*points, "o-" if is_on else "o--", color=colour, lw=3 if is_on else 1.5)
        axes.text(*place, name, color=colour, ha="right" if place[1] > 0 else "center")
    title = (
        "after: the arc is reversed, and the sign is $-s$" if toggled else "before: the sign is $s$"
    )
    axes.set(aspect="equal", title=title)
    axes.set_axis_off()


def draw_twist(path: Path) -> None:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    for toggled, axes in enumerate(figure.subplots(1, 2)):
        _loop(axes, bool(toggled))
    save_figure(figure, path)


def _two_operators(axes: Axes, lower: str, upper: str, title: str) -> None:
    """Draw two sites and two operators with c > 0, which leave an inner loop and an outer one."""
    for low, high, colour in ((-0.1, 0.9, "0.35"), (1.1, 1.9, "C0"), (2.1, 3.1, "0.35")):
        axes.vlines([0, 1], low, high, color=colour, lw=2)
        axes.hlines([y for y in (low, high) if 0 < y < 3], 0, 1, color=colour, lw=2)
    for height, name in ((1, lower), (2, upper)):
        for step, power in ((-0.3, ""), (0.3, "^{-1}")):
            axes.plot(1, height + step, "o", color="C3")
            axes.text(1.1, height + step, f"${name}{power}$", color="C3", va="center")
        axes.text(-0.1, height, f"${name.replace('g', 'R')}$", ha="right", va="center")
    axes.annotate("", (-0.55, 2), (-0.55, 1), arrowprops={"arrowstyle": "->"})
    axes.text(-0.6, 1.5, r"$\tau$", ha="right")
    for place, site in enumerate("ij"):
        axes.text(place, -0.35, f"${site}$", ha="center")
    axes.set(xlim=(-0.8, 1.7), ylim=(-0.5, 3.2), title=title)
    axes.set_axis_off()


def draw_wilson(path: Path) -> None:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    same, unlike = figure.subplots(1, 2)
    _two_operators(same, "g_1", "g_1", r"the blue loop weighs tr $g_1 g_1^{-1} = 2$")
    _two_operators(unlike, "g_1", "g_2", r"here tr $g_2 g_1^{-1} = \pm 2\cos(\theta/2)$")
    save_figure(figure, path)
