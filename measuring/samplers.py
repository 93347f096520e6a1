"""The samplers by name."""

from ..estimators.interface import Options
from ..lattices.problem import Problem
from .chains import ChainPlan, Chains
from .loop_chains import LoopChains
from .rsse_chains import RsseChains

SAMPLERS: dict[str, type[Chains]] = {kind.name: kind for kind in (RsseChains, LoopChains)}


def sampler_for(problem: Problem, options: Options, plan: ChainPlan) -> type[Chains]:
    """The one that the user named, or one that wins on this problem, or else RSSE."""
    if plan.sampler:
        return SAMPLERS[plan.sampler]
    return next((x for x in SAMPLERS.values() if x.preferred(problem, options, plan)), RsseChains)
