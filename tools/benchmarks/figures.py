"""The figures that are measured within one process."""

import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ...commands import api
from ...estimators.columns import Columns
from ...estimators.loopwise.cells import Cells
from ...estimators.loopwise.product import multiply
from ...magnets.problem import Problem
from ...models.interface import Model
from ...readers.names import make_lattice
from ...reports.report import Result
from ...samplers.batch import Batch
from ...samplers.rsse import Sampler
from ...samplers.tilt import LEVEL
from ...samplers.warm_up import warm_up
from .launches import count_launches
from .peer import time_peer
from .setting import LOOP_BETAS, SWEEP_CASES, Setup, spread


def net_gain(setup: Setup) -> None:
    """How many times less time the loop network needs for the same error, warm-up included."""
    for size, samples in (("3x3", 60_000), ("6x6", 20_000)):
        run, beta = setup.loop_network(size), LOOP_BETAS[size]
        figures: dict[str, list[float]] = {}
        for _ in range(setup.repeats):
            shared: dict[str, Any] = {
                "lattice": run.lattice,
                "beta": beta,
                "device": setup.device.type,
                "no_exact": True,
                "quiet": True,
            }
            start = time.perf_counter()
            [ours] = api.measure(
                run, samples=max(500, int(samples * setup.scale)), **shared
            ).results
            middle = time.perf_counter()
            [plain] = api.measure(samples=max(500, int(400_000 * setup.scale)), **shared).results
            own, plain_seconds = middle - start, time.perf_counter() - middle
            found = {"variance reduction, sign": ours["sign"].variance_reduction or math.nan}
            for name, (improved, raw) in _variances(ours).items():
                cost = improved / ours.samples * own
                averaged = _variances(plain, ours)[name][0]
                found[f"{name} against no model"] = averaged / plain.samples * plain_seconds / cost
                if setup.peer:
                    sweep = time_peer(setup.peer, run.lattice, beta, 20_000, setup.threads)
                    found[f"{name} against Fortran"] = raw * sweep / cost
            found["us a sample"] = 1e6 * own / ours.samples
            for name, value in found.items():
                figures.setdefault(name, []).append(value)
        print(f"{run.lattice.name} beta {beta:g}, trained for {run.seconds:.0f} s, {run.config}:")
        for name, values in figures.items():
            print(f"  {name}: {spread(values)}", flush=True)


def tuning(setup: Setup) -> None:
    """1 / (error^2 seconds) of the sign on the 3x3 at beta 3, relative to the defaults."""
    run = setup.loop_network("3x3")
    changes: list[dict[str, Any]] = [
        {},
        {"window": 16},
        {"window": 30},
        {"rotations": 2},
        {"thin": 2},
    ]
    shared: dict[str, Any] = {"samples": max(500, int(8000 * setup.scale)), "quiet": True}
    merits: list[list[float]] = [[] for _ in changes]
    for _ in range(setup.repeats):
        for change, values in zip(changes, merits, strict=True):
            [found] = api.measure(run, device=setup.device.type, **shared | change).results
            values.append(
                (found["sign"].error or math.nan) ** -2 / sum(found.record.seconds.values())
            )
    for change, values in zip(changes[1:], merits[1:], strict=True):
        print(f"{change}: {spread([x / base for x, base in zip(values, merits[0], strict=True)])}")


def _variances(result: Result, reference: Result | None = None) -> dict[str, tuple[float, float]]:
    """Samples times squared error, improved and raw, of s and of the energy's n s - R s.

    R comes from the `reference`, since plain sampling cannot resolve it here.
    """
    bins, means = result.record.bins, (reference or result).record.bins.sums["improved"].sum(0)
    found = {}
    for name, weights in (("sign", [1.0, 0.0]), ("energy", [-float(means[1] / means[0]), 1.0])):
        sums = [
            bins.sums[kind][:, :2] @ torch.tensor(weights, dtype=torch.float64)
            for kind in ("improved", "raw")
        ]
        improved, raw = (
            float(((x - bins.count * x.sum() / result.samples) ** 2).sum()) / result.samples
            for x in sums
        )
        found[name] = (improved, raw)
    return found


def _evaluate(model: Model, batch: Batch, sampler: Sampler) -> None:
    assert batch.strings is not None
    with torch.no_grad():
        model.controls(batch.strings, batch.sign, sampler.beta, sampler.cutoff, False)


def sizes(setup: Setup) -> None:
    """Microseconds a sample at beta 0.5, after the warm-up, with one loop network on every size."""
    run = setup.model(
        "loop-4x4", 0.2, lattice="triangular:4x4", beta=1, model="loop", window=16, seed=1
    )
    costs: dict[str, list[float]] = {"sweep": [], "loop network": []}
    cases = {3: (16384, 8192), 6: (8192, 1024), 12: (2048, 128), 24: (1024, 16)}
    for side, (chains, evaluated) in cases.items():
        lattice = make_lattice(f"triangular:{side}x{side}")
        sampler = Sampler(lattice, 0.5, chains, 1, setup.device)
        warm_up(sampler, sweeps=6)
        batch = sampler.batch().part(0, evaluated)
        evaluate = partial(_evaluate, run.exported(setup.device, lattice), batch, sampler)
        works: list[tuple[Callable[[], None], int]] = [
            (sampler.sweep, chains),
            (evaluate, evaluated),
        ]
        for (name, medians), (work, count) in zip(costs.items(), works, strict=True):
            values = [1e6 * setup.seconds(work) / count for _ in range(setup.repeats)]
            medians.append(statistics.median(values))
            print(f"{lattice.sites} sites, {name}: {spread(values)} us", flush=True)
    for name, medians in costs.items():
        slope = statistics.linear_regression(
            [2 * math.log(side) for side in cases], list(map(math.log, medians))
        ).slope
        print(f"{name}: exponent {slope:.2f} in the number of sites")


def launches(setup: Setup) -> None:
    """Operator launches of one sweep with fixed shapes, as on a GPU, for 64 and 65536 chains."""
    for size, beta in SWEEP_CASES:
        samplers = [
            Sampler(make_lattice(f"triangular:{size}"), beta, chains, 1, "meta")
            for chains in (64, 65536)
        ]
        counts = [count_launches(sampler.sweep) for sampler in samplers]
        print(f"{size} beta {beta:g}: {counts[0]} and {counts[1]} at M = {samplers[0].cutoff}")


def profile(setup: Setup) -> None:
    """Where the time goes, by operator: a sweep of the 6x6, its loops, and the loop network."""
    sampler = Sampler(make_lattice("triangular:6x6"), 1, 6000, 1, setup.device)
    run = setup.loop_network("3x3")
    small, model = Sampler(run.lattice, 3, 2048, 1, setup.device), run.exported(setup.device)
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
