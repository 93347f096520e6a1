"""The loops of a pairing once the trace is closed."""

from typing import NamedTuple

import torch
from torch import Tensor


class Loops(NamedTuple):
    """The loops of Z pairings, as tensors [N, Z] by site."""

    label: Tensor  # the lowest site on its loop
    steps: Tensor  # how far along the loop it lies from that site
    direction: Tensor  # +1.0 where the loop runs forward in time, -1.0 where it runs back


def trace_loops(pairing: Tensor) -> Loops:
    """Follow every loop both ways by pointer doubling, in ceil(log2 N) steps."""
    sites = pairing.shape[0] // 2
    count = pairing.shape[1]
    point = torch.arange(2 * sites, device=pairing.device, dtype=torch.int32)
    column = torch.arange(count, device=pairing.device, dtype=torch.int32)
    # Node k passes site k backward, node N + k forward. A hop crosses the string, then the trace.
    hop = (point.roll(sites) * count).index_select(0, pairing.flatten()).view(-1, count) + column
    hop = hop.flatten()
    # A key packs (lowest site, its direction, the distance to it), so that one minimum finds all.
    key = ((2 * (point % sites) + point // sites) << 15)[:, None].repeat(1, count).flatten()
    reach = 1
    while reach < sites:
        key = torch.minimum(key, key.index_select(0, hop).add_(reach))
        reach *= 2
        if reach < sites:
            hop = hop.index_select(0, hop)
    both = key.view(2, sites, count)
    best = torch.minimum(both[0], both[1])
    return Loops((best >> 16).long(), (best & 32767).long(), (both[1] - both[0]).sign().float())


def loop_sums(loops: Loops, values: Tensor) -> Tensor:
    """Return the sum of `values` [N, Z] over each loop, stored at the loop's label."""
    return torch.zeros_like(values).scatter_add_(0, loops.label, values)


def winding(loops: Loops) -> Tensor:
    """Return the sum of the loops' squared winding numbers [Z]:
    the estimator of 4 (S^z_total)^2.
    """
    return loop_sums(loops, loops.direction).square().sum(0)


def alignment(loops: Loops, pairs: Tensor) -> Tensor:
    """Return for pairs [2, count] of sites 0 on different loops, else +1 if parallel and -1 if not.

    Three quarters of it is the estimator of S_i.S_j.
    """
    signed = (loops.label + 1) * loops.direction
    first = signed.index_select(0, pairs[0])
    second = signed.index_select(0, pairs[1])
    return (first + second).abs().sign() - (first - second).abs().sign()


def loop_changes(pairing: Tensor, ends: Tensor, polarity: Tensor) -> Tensor:
    """Return the change in loop count [B, Z] by each bond, for `polarity` = -sign J as [B, 1]."""
    aligned = alignment(trace_loops(pairing), ends) * polarity
    return 1.5 * aligned.abs() + 0.5 * aligned - 1
