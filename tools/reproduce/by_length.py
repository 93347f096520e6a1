"""A transformer's true gain on a small cluster, with the rare lengths that no run meets.

On few pairings, the total weight of all ways to finish a string is known. So strings of every
length can be drawn exactly, and each length is weighed with its exact probability.
"""

import torch
from torch import Tensor

from ...samplers.topology.graph import Graph
from ...samplers.topology.pairing import identity
from ...storage.run_folder import Run
from .workbench import Row

RARE = 1e-5  # the probability below which a length counts as rare


def _drawn(graph: Graph, beta: float, longest: int, each: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return strings [lengths, each, longest] from |W| at each length, and the lengths' law."""
    after = graph.after.view(-1, graph.bonds + 1)[:, 1:]
    step = graph.changes(graph.pairings).T.double().exp2() * graph.log_coupling[:-1].exp()
    totals = [torch.ones_like(step[:, 0])]  # by the operators to come, and by the pairing
    for _ in range(longest):
        totals.append((step * totals[-1][after]).sum(1))
    total = torch.stack(totals)
    order = torch.arange(longest + 1)
    empty = graph.number_of(identity(graph.sites, 1, after.device))
    log_chance = order * torch.tensor(beta / 2).log() - (order + 1.0).lgamma()
    left = order.repeat_interleave(each)
    number = empty.repeat(len(order) * each)
    strings = []
    generator = torch.Generator().manual_seed(seed)
    for done in range(1, longest + 1):
        weights = step[number] * total[(left - done).clamp(min=0)[:, None], after[number]]
        bond = weights.multinomial(1, generator=generator)[:, 0]
        number = after[number, bond]
        strings.append(bond.where(left >= done, -1))
    chance = (log_chance + total[:, empty[0]].log()).softmax(0)
    return torch.stack(strings, 1).view(len(order), each, longest), chance


@torch.no_grad()
def true_gain(run: Run, each: int, seed: int) -> Row:
    """Return the true gain, with the coefficient of the common lengths as the paper
    would find it.
    """
    model = run.exported(torch.device("cpu"))
    beta = run.betas[0]
    strings, chance = _drawn(model.graph, beta, model.order_max, each, seed)
    sign = model.graph.signs(strings.flatten(0, 1))
    values, scale = model.controls(strings.flatten(0, 1), sign, beta, model.order_max, False)
    h = (values[:, 0] * (scale - scale.median()).exp()).view(-1, each)
    sign = sign.view(-1, each)
    centred = sign - chance @ sign.mean(1)
    common = chance * (chance >= RARE)
    left = (centred - h * (common @ (centred * h).mean(1)) / (common @ h.square().mean(1))).square()
    variance = chance @ left.mean(1)
    return {
        "true_gain": float(chance @ centred.square().mean(1) / variance),
        "rare_share": float(1 - common @ left.mean(1) / variance),
    }
