"""The pieces about the loop network."""

from functools import partial
from typing import Any

from ...storage.run_folder import Run
from .published import MAGNETS, THREE
from .workbench import Bench, Row

SIX = "triangular:6x6"
THERMAL = ("specific_heat", "susceptibility")
# Name: minutes of training, beta, and the magnet.
LOOP_RUNS: dict[str, tuple[float, float, dict[str, Any]]] = {
    "3x3-3": (10, 3, {"lattice": THREE}),
    "6x6-1.2": (5, 1.2, {"lattice": SIX}),
    "3x3-1": (1, 1, {"lattice": THREE}),
    "3x3-2": (2.5, 2, {"lattice": THREE}),
    "4x4-2": (1, 2, {"lattice": "triangular:4x4"}),
    "kagome-3": (1.5, 3, MAGNETS["kagome"]),
    "j1j2-2": (1.5, 2, MAGNETS["j1j2"]),
    "sawtooth-4": (5, 4, MAGNETS["sawtooth"]),
    "ring-4": (1, 4, MAGNETS["ring"]),
}
GAIN_ROWS: dict[str, dict[str, Any]] = {name: {"trained": name} for name in LOOP_RUNS} | {
    "3x3-3": {"trained": "3x3-3", "samples": 10**6},
    "3x3-2": {"trained": "3x3-2", "observables": THERMAL},
    "3x3-3-elsewhere": {"trained": "3x3-3", "beta": (2, 4)},
    "4x4-on-6x6": {"trained": "4x4-2", "lattice": SIX, "beta": 1.2},
}
WINDOWS, WIDTHS = (2, 4, 8, 12, 16, 24), (4, 8, 32)
SHARES = {0.4: 0.02, 0.6: 0.02, 0.8: 0.04, 1.0: 0.08, 1.2: 0.24, 1.4: 0.6}  # of the time, by beta
WIDE = {0.4: 32, 0.6: 44, 0.8: 56}  # windows that hold nearly every string, where those are short
SIZES = {"3x1": 6.0, "2x2": 4.5, "3x3": 2.0, "4x4": 1.5, "6x6": 1.0, "8x8": 0.75, "12x12": 0.5}


def loop_run(bench: Bench, name: str) -> Run:
    minutes, beta, magnet = LOOP_RUNS[name]
    return bench.train(f"loop-{name}", minutes, beta=beta, model="loop", **magnet)


def gains(bench: Bench) -> None:
    """The loop network on larger lattices and on other magnets."""

    def row(name: str, trained: str, samples: int = 10**5, **settings: Any) -> Row:
        return bench.measure(
            f"gains-{name}", loop_run(bench, trained), samples=bench.size(samples, 1000), **settings
        )

    for name, settings in GAIN_ROWS.items():
        bench.row("gains", name, partial(row, name, **settings))


def scaling(bench: Bench) -> None:
    """Gain and net gain against the number of sites, the window and the width."""

    def row(name: str, samples: int, window: int | None = None, **settings: Any) -> Row:
        run = bench.train(f"scaling-{name}", 0.7, 10, model="loop", **settings)
        return bench.measure(
            f"scaling-{name}-{window}", run, samples=bench.size(samples, 300), window=window
        )

    for size, beta in SIZES.items():
        samples = 5000 if size in ("8x8", "12x12") else 20_000
        bench.row(
            "scaling",
            f"size-{size}",
            partial(row, f"size-{size}", samples, lattice=f"triangular:{size}", beta=beta),
        )
    four: dict[str, Any] = {"lattice": "triangular:4x4", "beta": SIZES["4x4"]}
    for window in WINDOWS:
        bench.row("scaling", f"window-{window}", partial(row, "size-4x4", 20_000, window, **four))
    for width in WIDTHS:
        bench.row(
            "scaling", f"width-{width}", partial(row, f"width-{width}", 20_000, width=width, **four)
        )


def new_ground(bench: Bench) -> None:
    """E, C and chi of the 6x6, with the loop network and with plain sampling for the same time."""
    minutes = bench.options.get("new_ground_minutes") or bench.size(60, 1.2)

    def row(name: str, with_model: bool, beta: float) -> Row:
        run = loop_run(bench, "6x6-1.2") if with_model else None
        settings = {"beta": beta, "minutes": minutes * SHARES[beta], "observables": THERMAL}
        if with_model and beta in WIDE:
            settings["window"] = WIDE[beta]
        return bench.measure(name, run, lattice=SIX, **settings)

    for beta in SHARES:
        for model in ("loop", "plain"):
            name = f"{model}-{beta:g}"
            bench.row("new_ground", name, partial(row, f"new_ground-{name}", model == "loop", beta))
