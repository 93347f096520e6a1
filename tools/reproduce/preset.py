"""The paper's own settings against the training time, and the gains that the README gives."""

import shutil
from functools import partial

from ...commands import api
from ...storage.run_folder import Run, load_run
from .by_length import true_gain
from .published import SHORT, TETRAHEDRON, THREE, TRIANGLE
from .workbench import Bench, Row, seed_of

BETA = 6  # the paper's cheapest row
PAPER_MINUTES = (5, 20, 60, 120, 150, 300, 450, 600)
HEADLINES = {TRIANGLE: (10, 0.5), TETRAHEDRON: (6, 0.5), THREE: (3, 1)}  # beta, and minutes
SEEDS = range(3)


def trained_for(bench: Bench, minutes: float) -> Run:
    """Return a copy of the one training with --preset paper, as it stood after these minutes."""
    out = bench.folder / "runs" / "paper-preset"
    copy = out.with_name(f"paper-preset-{minutes}")
    if not copy.exists():
        api.fit(
            lattice=TRIANGLE,
            beta=BETA,
            preset="paper",
            out=out,
            seed=seed_of("paper-preset"),
            resume=minutes > PAPER_MINUTES[0],
            pick_up=minutes == PAPER_MINUTES[0],
            quiet=True,
            **bench.size({"minutes": minutes}, {"steps": minutes, "train_samples": 2000}),
        )
        shutil.copytree(out, copy)
    return load_run(copy)


def paper_preset(bench: Bench) -> None:
    """Run one training with --preset paper, measured on fresh samples as it goes on."""

    def stage(minutes: float) -> Row:
        run = trained_for(bench, minutes)
        row = bench.measure(f"paper-{minutes}", run, fit="paper", samples=bench.size(20_000, 500))
        return row | true_gain(run, bench.size(250, 4), seed_of(f"lengths-{minutes}"))

    for minutes in PAPER_MINUTES[: bench.size(len(PAPER_MINUTES), 2)]:
        bench.row("paper_preset", f"paper-{minutes}", partial(stage, minutes))


def headline(bench: Bench) -> None:
    """Measure both default networks, each trained with three seeds, on three rows of the paper."""

    def row(name: str, minutes: float, model: str, lattice: str, beta: float) -> Row:
        run = bench.train(f"headline-{name}", minutes, lattice=lattice, beta=beta, model=model)
        samples = 10**5 if lattice != THREE else 3 * 10**4
        return bench.measure(f"headline-{name}", run, samples=bench.size(samples, 2000))

    for lattice, (beta, minutes) in HEADLINES.items():
        for model in ("transformer", "loop"):
            for name in (f"{model}-{SHORT[lattice]}-{k}" for k in SEEDS):
                bench.row("headline", name, partial(row, name, minutes, model, lattice, beta))
