"""The figures that are measured within one process."""

from collections.abc import Callable
from functools import partial

import torch

from ...estimators.columns import Columns
from ...estimators.loopwise.cells import Cells
from ...estimators.loopwise.product import multiply
from ...magnets.problem import Problem
from ...models.interface import Model
from ...readers.names import make_lattice
from ...samplers.batch import Batch
from ...samplers.rsse import Sampler
from ...samplers.tilt import LEVEL
from ...samplers.warm_up import warm_up
from .launches import count_launches
from .setting import SWEEP_CASES, BenchSettings


def _evaluate(model: Model, batch: Batch, sampler: Sampler) -> None:
    assert batch.strings is not None
    with torch.no_grad():
        model.controls(batch.strings, batch.sign, sampler.beta, sampler.cutoff, False)


def launches(setup: BenchSettings) -> None:
    """Count the operator launches of one sweep with fixed shapes, as on a GPU,
    for 64 and 65536 chains.
    """
    for size, beta in SWEEP_CASES:
        samplers = [
            Sampler(make_lattice(f"triangular:{size}"), beta, chains, 1, "meta")
            for chains in (64, 65536)
        ]
        counts = [count_launches(sampler.sweep) for sampler in samplers]
        print(f"{size} beta {beta:g}: {counts[0]} and {counts[1]} at M = {samplers[0].cutoff}")


def profile(setup: BenchSettings) -> None:
    """Show where the time goes, by operator: a sweep of the 6x6, its loops,
    and the loop network.
    """
    sampler = Sampler(make_lattice("triangular:6x6"), 1, 6000, 1, setup.device)
    run = setup.loop_network("3x3")
    small = Sampler(run.lattice, 3, 2048, 1, setup.device)
    model = run.exported(setup.device)
    for chains in (sampler, small):
        warm_up(chains, sweeps=6)
    cells = Cells(sampler.wiring, 1, 0.125, True)
    columns = Columns(Problem(sampler.lattice, 1), (), setup.device)
    works: dict[str, Callable[[], object]] = {
        "sweep": sampler.sweep,
        "loopwise": partial(
            multiply,
            sampler.wiring,
            sampler.batch().part(0, 3000),
            cells,
            0.3,
            LEVEL,
            columns,
            sampler.generator,
        ),
        "loop network": partial(_evaluate, model, small.batch(), small),
    }
    for name, work in works.items():
        with torch.profiler.profile() as recorded:
            work()
        times = {
            event.key.removeprefix("aten::"): event.self_cpu_time_total
            for event in recorded.key_averages()
        }
        top = sorted(times, key=times.__getitem__, reverse=True)[:8]
        print(
            f"{name}: " + ", ".join(f"{key} {times[key] / sum(times.values()):.0%}" for key in top)
        )
