"""The samplers by name."""

from ...estimators.interface import Options
from ...magnets.problem import Problem
from ..context import ChainPlan
from .chains import Chains
from .cluster_chains import ClusterChains
from .loop_chains import LoopChains
from .rsse_chains import RsseChains

SAMPLERS: dict[str, type[Chains]] = {kind.name: kind for kind in (RsseChains, LoopChains)}


def named(name: str, problem: Problem) -> type[Chains]:
    return (
        ClusterChains if name == LoopChains.name and problem.lattice.has_tensors else SAMPLERS[name]
    )


def sampler_for(problem: Problem, options: Options, plan: ChainPlan) -> type[Chains]:
    """Return the sampler that the user named, or one that wins on this problem, or else RSSE."""
    winners = (name for name, x in SAMPLERS.items() if x.preferred(problem, options, plan))
    return named(plan.sampler or next(winners, RsseChains.name), problem)
