"""The part of q that the samples do not reach.

h has the mean zero over all sequences, but chains seldom visit one whose |W| is tiny. If q has mass
there, a run of any practical length misses it, and its mean is off by more than its scatter shows.
So sequences are drawn from q itself. In a region where strays would lie, the draws tell what the
controls add up to, and the samples tell how much of that the run has met. The rest is an error.

With weights for the draws, that region is where q / |W| is largest. Without them it is where q is
smallest, since a training pushes q down on all that it never sees. A second region then holds
the sequences that no chain has met, whose share is judged by the rule of Good and Turing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ZeroMeanError
from ..models.autoregressive import sequence_log_q
from .control import Control
from .data import Sequences
from .guards import check_support
from .overlap import hashes_of

# Each draw takes L passes of the network over L steps, so long sequences get fewer.
MOST_DRAWS = 4096
FEWEST_DRAWS = 512
DRAWN_TOKENS = 1 << 20
FLATTENINGS = (1.0, 0.4)  # powers of q. The lower one finds rare sequences, and is reweighted
RANKS = (10, 100, 1000)  # the samples in each region, beside the one region that has none
NOISE = 4.0  # errors, by which the draws and the samples of a region may differ by chance
UNMET_NOISE = 3.0  # the same for the sequences that no chain has met


class Draws(NamedTuple):
    """Sequences that were drawn from a mixture of all q."""

    tokens: Tensor  # [draws, L]
    log_q: Tensor  # [draws, D]
    log_chance: Tensor  # [draws], under that mixture
    log_weight: Tensor | None  # [draws], ln |W| with the constant of the samples' own


def _flattened(log_next: Tensor) -> Tensor:
    """Return the components [S, L, flattenings D, V] of the mixture, from the q's."""
    return torch.cat([(power * log_next).log_softmax(3) for power in FLATTENINGS], 2)


@torch.no_grad()
def draw(
    control: Control, data: Sequences, generator: torch.Generator, most: int = MOST_DRAWS
) -> Draws:
    """Draw from q step by step. This refuses a q that leads to a dead end or to no weight."""
    control.model.eval()
    count = min(most, max(DRAWN_TOKENS // data.length**2, FEWEST_DRAWS))
    components = len(FLATTENINGS) * control.layout.distributions
    blank = torch.zeros(-(-count // components) * components, data.length, dtype=torch.long)
    numbers = (torch.arange(len(blank)) % components).split(len(control.chunks(blank)[0]))
    parts = []
    for tokens, component in zip(control.chunks(blank), numbers, strict=True):
        for step in range(data.length):
            on_device = tokens.to(control.device)
            allowed = data.mask(on_device)
            if (is_stuck := ~allowed[:, step].any(2).all(1).cpu()).any():
                raise ZeroMeanError(
                    f"allowed leaves no token after {tokens[is_stuck][0, :step].tolist()}, so q is "
                    "not normalized. Allow only tokens after which a sequence can still be ended."
                )
            log_next = control.model.log_next(on_device, allowed).cpu()
            here = _flattened(log_next[:, [step]])[torch.arange(len(tokens)), 0, component]
            tokens[:, step] = torch.multinomial(here.exp(), 1, generator=generator)[:, 0]
        parts.append(sequence_log_q(_flattened(log_next), tokens))
    log_components = torch.cat(parts)
    log_weight = data.log_weight_of(blank)
    check_support(blank, log_weight)
    if log_weight is not None and data.weigh is not None:
        of_samples = data.log_weight_of(data.tokens[:8])
        assert of_samples is not None
        log_weight = log_weight + (data.log_weight[:8] - of_samples).mean()
    log_chance = log_components.logsumexp(1) - math.log(components)
    log_q = log_components[:, : control.layout.distributions]
    return Draws(blank, log_q, log_chance, log_weight)


def strayness(log_q: Tensor, log_weight: Tensor | None) -> Tensor:
    """Return a score [S] that is high where strays would lie."""
    return -log_q.amax(1) if log_weight is None else log_q.amax(1) - log_weight


class StrayTerms(NamedTuple):
    """What the controls add to the mean of each estimate, term by term."""

    score: Tensor  # [N], the `strayness`
    values: Tensor  # [N, estimates], which add up to that mean
    group: Tensor  # [N], of the terms that are correlated


def _sum_beyond(
    terms: StrayTerms, edge: Tensor, factor: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """Return the sum [estimates] of the terms whose score lies beyond an edge, and its error."""
    return _sum_of(terms, (terms.score > edge) * factor)


def _sum_of(terms: StrayTerms, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum [estimates] of these `shares` [N] of the terms, and its error."""
    inside = terms.values * shares[:, None]
    groups = inside.new_zeros(int(terms.group.max()) + 1, inside.shape[1])
    groups.index_add_(0, terms.group, inside)
    return groups.sum(0), groups.norm(dim=0)


def missed(of_draws: StrayTerms, of_samples: StrayTerms, is_weighed: bool) -> Tensor:
    """Return how far [estimates] the part of q that the samples have not met may move each mean."""
    scores = of_samples.score[of_samples.score.isfinite()].sort(descending=True).values
    if not len(scores):
        return torch.full_like(of_draws.values[0], math.inf)
    edges = scores + 1e-4  # The same sequence may differ by rounding between two evaluations.
    # A sequence whose q / |W| is hardly larger than some sample's is only rare, and no stray.
    excess = -torch.expm1(edges[0] - of_draws.score).clamp(max=0) if is_weighed else 1.0
    found = torch.hypot(*_sum_beyond(of_draws, edges[0], excess))
    for rank in (x for x in RANKS if x < len(scores) / 10):
        whole, whole_error = _sum_beyond(of_draws, edges[rank])
        met, met_error = _sum_beyond(of_samples, edges[rank])
        # A region may hold far fewer samples than its rank, so it may lack a few by chance.
        one_sample = of_samples.values.abs().median(0).values
        noise = torch.stack([whole_error, met_error, one_sample]).norm(dim=0)
        apart = (whole - met).abs()
        found = found.maximum(apart.where(apart > NOISE * noise, 0.0))
    return found


def unmet(draws: Draws, of_draws: StrayTerms, data: Sequences, of_samples: StrayTerms) -> Tensor:
    """Return how far [estimates] the sequences that no chain has met may move each mean.

    Those that only one chain has met are the ones that a run without it would lack. So their terms
    add up to what the unmet ones should, and any excess of q lies on weights that are tiny or zero.
    """
    met, kind = hashes_of(data.tokens).unique(return_inverse=True)
    meetings = (kind * data.chains + data.chain).unique() // data.chains
    is_lone = meetings.bincount()[kind] == 1
    whole, whole_error = _sum_of(of_draws, ~torch.isin(hashes_of(draws.tokens), met))
    expected, expected_error = _sum_of(of_samples, is_lone)
    apart = (whole - expected).abs()
    return apart.where(apart > UNMET_NOISE * whole_error.hypot(expected_error), 0.0)
