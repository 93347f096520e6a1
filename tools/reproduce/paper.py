"""The pieces that redo the paper."""

import math
from functools import partial
from typing import Any

import torch

from ...analysis.autocorrelation import autocorrelation, autocovariance
from ...analysis.bins import Bins
from ...analysis.observables import analyse
from ...commands.settings.train import ABLATIONS
from ...estimators.columns import Columns
from ...estimators.interface import Allowance, Options, Setup
from ...magnets.problem import Problem
from ...methods.context import ChainPlan
from ...methods.qmc.chain_job import ChainJob
from ...methods.qmc.rsse_chains import RsseChains
from ...methods.spectra.exact import exact_values
from ...readers.names import make_lattice
from ...samplers.rsse import Sampler
from ...samplers.topology.graph import CHANNELS, Graph
from ...samplers.warm_up import warm_up
from ...storage.run_folder import Run
from .published import PAPER, SHORT, TETRAHEDRON, THREE, TRIANGLE
from .workbench import Bench, Row, seed_of, training

CPU = torch.device("cpu")
ROW_MINUTES = 0.3  # of training, for a transformer of the tables
ABLATED_ON: dict[str, tuple[str, float]] = {"": (TRIANGLE, 10), "tetrahedron-": (TETRAHEDRON, 6)}
REMOVED: dict[str, tuple[str, ...]] = {
    "default": (),
    **{name: (name,) for name in ABLATIONS},
    "priors-residual_head": ("priors", "residual_head"),
}


def transformer_at(bench: Bench, lattice: str, beta: float) -> Run:
    name = f"transformer-{SHORT[lattice]}-{beta:g}"
    return bench.train(name, ROW_MINUTES, lattice=lattice, beta=beta)


def loop_on(bench: Bench, lattice: str) -> Run:
    """Train one network for all the paper's temperatures of a cluster."""
    betas = sorted(PAPER[lattice])
    spread = [betas[0], betas[len(betas) // 2], betas[-1]]
    return bench.train(f"loop-{SHORT[lattice]}", 1, lattice=lattice, beta=spread, model="loop")


def tables(bench: Bench) -> None:
    """Measure the 21 rows, with the transformer and with the loop network."""

    def row(name: str, model: str, lattice: str, beta: float) -> Row:
        run = (
            transformer_at(bench, lattice, beta)
            if model == "transformer"
            else loop_on(bench, lattice)
        )
        return bench.measure(name, run, beta=beta, samples=bench.size(10**6, 10**4))

    for model in ("transformer", "loop"):
        for lattice, rows in PAPER.items():
            for beta in rows:
                name = f"{model}-{SHORT[lattice]}-{beta:g}"
                bench.row("tables", name, partial(row, name, model, lattice, beta))


def log_weights(bench: Bench) -> None:
    """Plot log q against log |W|, on the tetrahedron at beta 8."""

    def row() -> Row:
        run = transformer_at(bench, TETRAHEDRON, 8)
        seed = seed_of("log_weights")
        sampler = Sampler(run.lattice, 8, 1000, seed)
        warm_up(sampler)
        strings = sampler.strings()
        graph = Graph(run.lattice)
        topology = graph(strings)
        parity = topology.parity[:, -1]
        log_q = run.exported(CPU)(strings).gather(1, torch.stack([parity, parity + 2], 1))
        log_weight = graph.log_weight(strings, topology.loops, 8)
        columns = {
            "parity": parity,
            "order": sampler.order.long(),
            "log_weight": log_weight,
            "log_q": log_q.T,
        }
        return {"seed": seed, "training": training(run)} | {
            k: v.tolist() for k, v in columns.items()
        }

    bench.row("log_weights", "tetrahedron-8", row)


def mixing(bench: Bench) -> None:
    """Measure autocorrelations and the channels' statistics on the 3x3 at beta 3,
    at several cutoffs.
    """

    def row(cutoff: int) -> Row:
        seed = seed_of(f"mixing-{cutoff}")
        sampler = Sampler(make_lattice(THREE), 3, bench.size(4096, 512), seed)
        if cutoff:
            sampler.grow(cutoff)
        warm_up(sampler)
        series = []
        counts = torch.zeros(2, 3)
        for _ in range(bench.size(250, 50)):
            sampler.sweep()
            series.append(torch.stack([sampler.sign, sampler.order]))
            counts += sampler.channel_counts()
        proposed, accepted = counts
        found: Row = {
            "seed": seed,
            "cutoff": sampler.cutoff,
            "samples": len(series) * sampler.chains,
        }
        for name, values in zip(("sign", "energy"), torch.stack(series).unbind(1), strict=True):
            gamma = autocovariance(values)
            found[name] = {
                "function": (gamma[:21] / gamma[0]).tolist(),
                "tau": autocorrelation(values).time,
            }
        found["share"] = dict(zip(CHANNELS, (proposed / proposed.sum()).tolist(), strict=True))
        found["acceptance"] = dict(zip(CHANNELS, (accepted / proposed).tolist(), strict=True))
        return found | {"overall_acceptance": float(accepted.sum() / proposed.sum())}

    for cutoff in (0, 110, 160):
        bench.row("mixing", f"cutoff-{cutoff or 'default'}", partial(row, cutoff))


def bias(bench: Bench) -> None:
    """Draw many independent data sets on the triangle at beta 10, each of its own 20 chains."""
    sets = bench.size(1000, 100)
    samples = int(bench.bias_samples or bench.size(10**4, 2000))
    chains = 20

    def row() -> Row:
        run = transformer_at(bench, TRIANGLE, 10)
        seed = seed_of("bias")
        problem = Problem(run.lattice, 10)
        setup = Setup(problem, Columns(problem, (), CPU), Options(run), seed, 0, CPU)
        job = ChainJob(RsseChains(setup, {"estimator": "model"}), sets * chains, bins=sets * chains)
        job.prepare(ChainPlan(), Allowance(sets * samples, math.inf), sets * samples)
        for _ in range(samples // chains):
            job.round()
        bins = job.tally.bins
        exact = exact_values(run.lattice, 10)
        found: Row = {
            name: {"exact": getattr(exact, name)} for name in ("sign", "order_sign", "energy")
        }
        for rows in torch.arange(sets * chains).split(chains):
            subset = Bins(bins.count[rows], {name: sums[rows] for name, sums in bins.sums.items()})
            for name, value in analyse(problem, (), subset, None).scalars.items():
                for field in ("mean", "uncorrected_mean" if name == "energy" else "raw_mean"):
                    found[name].setdefault(field, []).append(getattr(value, field))
        return found | {"seed": seed, "sets": sets, "samples": samples, "training": training(run)}

    bench.row("bias", f"samples-{samples}", row)


def ablations(bench: Bench) -> None:
    """Remove one part of the transformer at a time."""

    def row(name: str, minutes: float, removed: tuple[str, ...], **settings: Any) -> Row:
        settings |= {f"no_{part}": True for part in removed}
        run = bench.train(f"ablation-{name}", minutes, **settings)
        return bench.measure(f"ablation-{name}", run, samples=bench.size(10**5, 5000))

    for prefix, (lattice, beta) in ABLATED_ON.items():
        for part, removed in REMOVED.items():
            name = prefix + part
            physics = {"lattice": lattice, "beta": beta}
            bench.row(
                "ablations", name, partial(row, name, 0.5, removed, train_samples=20_000, **physics)
            )
