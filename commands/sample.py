"""From the keywords of `ncv_torch.sample` to its strings."""

import math

import torch

from .. import limits
from ..errors import SettingError
from ..models import catalog
from ..runtime.device import pick_device
from ..runtime.precision import full_precision
from ..samplers.rsse import Sampler
from ..samplers.samples import Samples, draw_samples
from ..samplers.sizes import check_size, slots_of
from ..samplers.streams import Purpose, new_seed, stream
from ..samplers.topology.graph import Graph
from ..samplers.warm_up import warm_up
from .idle_flags import idle_in_sampling, say_idle
from .settings.shared import SampleSettings
from .subject import state_subject


def sample(settings: SampleSettings) -> Samples:
    problem, *others = state_subject(settings, None).problems
    if others or settings.data:
        raise SettingError("sample takes one lattice and one beta. Call it once for each.")
    catalog.check_takes([problem], None)
    lattice = problem.lattice
    beta = problem.beta
    count = settings.samples
    say_idle(settings, idle_in_sampling())
    Graph(lattice)  # which checks its limits
    check_size(lattice, beta)
    slots = slots_of(problem)
    limits.check("Samples times slots", count * slots, 16 * limits.SLOTS, "Draw fewer at a time.")
    chains = settings.chains or min(max(64, 8 * math.isqrt(count)), limits.SLOTS // 8 // slots)
    seed = new_seed() if settings.seed is None else settings.seed
    device = pick_device(settings.device)
    with full_precision(device), torch.no_grad():
        generator = stream(seed, Purpose.HANDED_OUT, beta=beta)
        sampler = Sampler(lattice, beta, min(chains, count), generator, device)
        if not warm_up(sampler, count).complete:
            raise SettingError(f"The chains did not relax at {problem}. Use a smaller beta.")
        return draw_samples(sampler, count, settings.thin, seed)
