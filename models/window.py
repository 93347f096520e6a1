"""The window estimator: the last K operators of a string, integrated out by the loop network.

The equations and the proof of zero mean are in docs/method.md. Weights are in units of sum |J|.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ncv_torch.lattices.lattice import Lattice
from ncv_torch.models.loop_features import Features, features
from ncv_torch.models.loop_network import LoopNetwork, Values
from ncv_torch.topology.graph import Graph
from ncv_torch.topology.loops import trace_loops
from ncv_torch.topology.pairing import append, identity, left_pad


class Terms(NamedTuple):
    """The first axis of 2 is for the sign, and for the sign times the squared windings over N."""

    window: Tensor  # [2, S], the sum over the window, so that s-tilde = s - window[0]
    rho: Tensor  # [S, K]
    weight_error: Tensor  # [S, K], a_u - log V_{u+1}
    value_error: Tensor  # [2, S, K], m_u - mu-bar_{u+1}
    mean: Tensor  # [2, S, K], mu-bar
    winding: Tensor  # [S], of the whole string, over N
    empty: Tensor  # [3, K + 1]: log V and both mu-bar at the empty pairing, by the order


class WindowModel(nn.Module):
    def __init__(self, lattice: Lattice, window: int, width: int, layers: int) -> None:
        super().__init__()
        self.graph, self.network = Graph(lattice), LoopNetwork(width, layers)
        self.window = window
        self.improves_pairs = True
        self.cost = window * (len(lattice.bonds) * width + lattice.sites**2)

    def forward(self, strings: Tensor) -> Tensor:
        """s-tilde [S] of strings [S, L], without the length term."""
        sign = 1 - 2 * self.graph(strings).parity[:, -1].double()
        return sign - self.terms(strings, sign, self._empty(len(strings), strings)).window[0]

    @torch.jit.export
    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int
    ) -> tuple[Tensor, Tensor]:
        """Controls [S, 4] for s, n s, n^2 s and the windings times s, and their log scale [S]."""
        terms = self.terms(strings, sign, self._empty(len(strings), strings))
        order = (strings >= 0).sum(1)
        return self.with_length_term(terms, order, beta, cutoff), torch.zeros_like(sign)

    @torch.jit.export
    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        """Values [count, S] with the mean <s S_i.S_j>, for pairs [count, 2, S] of sites.

        A singlet projector on (i, j) in front of the string measures 1/4 - S_i.S_j.
        """
        count = len(strings)
        empty = self._empty(count, strings)
        improved = sign - self.terms(strings, sign, empty).window[0]
        whole = self.graph.replay(empty, left_pad(strings, 0), 1)[:, :, 0]
        loops = trace_loops(whole)
        values: list[Tensor] = []
        for ends in pairs.unbind(0):
            label, way = loops.label.gather(0, ends), loops.direction.gather(0, ends)
            aligned = ((label[0] == label[1]) * way[0] * way[1]).double()
            factor = 0.25 - 0.75 * aligned  # 2^change / 2, negative for a twist
            longer = sign * factor.sign()
            start = append(empty.clone(), ends, torch.zeros_like(ends[0]))
            window = self.terms(strings, longer, start).window[0]
            values.append(improved / 4 - factor.abs() * (longer - window))
        return torch.stack(values)

    @torch.jit.export
    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> float:
        """None to speak of: the window term has zero mean at each order by itself."""
        return 0.0

    def _empty(self, count: int, like: Tensor) -> Tensor:
        return identity(self.graph.sites, count, like.device)

    def values(self, seen: Features, left: Tensor) -> Values:
        return self.network(seen, left, self.graph.ends[:, :-1])

    def terms(self, strings: Tensor, sign: Tensor, start: Tensor) -> Terms:
        """For strings [S, L] that follow the pairings `start` [2N, S] and end with `sign` [S]."""
        graph, window, count = self.graph, self.window, len(strings)
        padded = left_pad(strings, window)
        # One more row holds the empty pairing at every step, for the length term.
        before = graph.replay(start, padded[:, :-1], window)
        pairing = torch.cat([before, self._empty(window, strings)[:, None]], 1).flatten(1)
        seen = features(pairing, graph.ends[:, :-1], graph.share, graph.polarity)
        left = torch.arange(window - 1, -1, -1, device=strings.device).repeat(count + 1)
        values = self.values(seen, left)

        # Sums over the bonds are in float64: a normalization error would bias the mean.
        logit = (seen.log_step + values.log_weight).double()
        peak = logit.detach().amax(0)
        weight = (logit - peak).exp()
        total = weight.sum(0)
        signed = weight * seen.flip.double()
        sums = [(signed * values.sign.double()).sum(0), (signed * values.winding.double()).sum(0)]
        mean = (torch.stack(sums) / total).view(2, count + 1, window)
        log_value = (total.log() + peak).view(count + 1, window)

        taken = padded[:, -window:]
        real = taken >= 0
        bond = nn.functional.pad(taken.clamp(min=0), [0, 0, 0, 1]).view(1, -1)
        parts = [logit, values.sign, values.winding, seen.flip, seen.outlook.change]
        picked = torch.stack([part.gather(0, bond).double() for part in parts])
        picked = picked.view(5, count + 1, window)[:, :count]
        step = picked[4] * math.log(2.0) + graph.log_coupling[taken] - math.log(graph.total_coupling)
        value, flip = picked[1:3], torch.where(real, picked[3], 1.0)
        winding = torch.where(real[:, -1], value[1, :, -1], 1.0)
        final = torch.stack([torch.ones_like(winding), winding])[:, :, None]

        weight_error = picked[0] - step - nn.functional.pad(log_value[:count, 1:], [0, 1])
        weight_error = weight_error * real
        rho = weight_error.flip(1).cumsum(1).flip(1).exp()
        prefix_sign = sign[:, None] * flip.flip(1).cumprod(1).flip(1)
        at_empty = torch.cat([log_value[count:], mean[:, count]]).flip(1)
        no_operators = (torch.arange(3, device=strings.device) > 0).double()[:, None]
        return Terms(
            (real * prefix_sign * rho * (flip * value - mean[:, :count])).sum(2),
            rho,
            weight_error,
            real * (value - torch.cat([mean[:, :count, 1:], final], 2)),
            mean[:, :count],
            winding,
            torch.cat([no_operators, at_empty], 1),
        )

    def with_length_term(self, terms: Terms, order: Tensor, beta: float, cutoff: int) -> Tensor:
        """f(n) times the window term, plus the length term g_f: [S, 4]."""
        longest = min(self.window, cutoff)
        log_value, mean_sign, mean_winding = terms.empty[:, : longest + 1].unbind(0)
        n = torch.arange(longest + 1, device=order.device).double()
        rate = math.log(beta * self.graph.total_coupling / 2)
        share = (n * rate - torch.lgamma(n + 1) + log_value).softmax(0)
        target = torch.stack([mean_sign, n * mean_sign, n * n * mean_sign, mean_winding], 1)
        level = (target - share @ target).index_select(0, order.clamp(max=longest))
        window = terms.window[0]
        parts = [window, order * window, order * order * window, terms.window[1]]
        return torch.stack(parts, 1) + ((order <= longest) * terms.rho[:, 0])[:, None] * level
