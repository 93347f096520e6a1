"""The window estimator: the last K operators of a string, integrated out by the loop network.

The equations and the proof of zero mean are in docs/method.md. Weights are in units of sum |J|.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ncv_torch.lattices.lattice import Lattice
from ncv_torch.models.config import LoopConfig
from ncv_torch.models.loop_features import FeatureMaker
from ncv_torch.models.loop_network import LoopNetwork
from ncv_torch.topology.graph import Graph
from ncv_torch.topology.loops import trace_loops
from ncv_torch.topology.pairing import append, identity, left_pad


class Windows(NamedTuple):
    """The last K operators of S strings. A string shorter than K is padded on the left."""

    pairing: Tensor  # [2N, S, K], before each operator
    taken: Tensor  # [S, K]
    sign: Tensor  # [S], of the whole string
    order: Tensor  # [S]


def split_windows(windows: Windows, size: int) -> list[Windows]:
    """Consecutive pieces of `size` strings."""
    pairing, taken, sign, order = windows
    return [
        Windows(pairing[:, k : k + size], taken[k : k + size], sign[k : k + size], order[k : k + size])
        for k in range(0, max(1, len(sign)), size)
    ]


class Terms(NamedTuple):
    """The first axis of 2 is for the sign, and for the sign times the squared windings over N."""

    window: Tensor  # [2, S], the sum over the window, so that s-tilde = s - window[0]
    rho: Tensor  # [S, K]
    weight_error: Tensor  # [S, K], a_u - log V_{u+1}
    value_error: Tensor  # [2, S, K], m_u exp(weight_error) - mu-bar_{u+1}
    mean: Tensor  # [2, S, K], mu-bar
    winding: Tensor  # [S], of the whole string, over N
    empty: Tensor  # [3, K + 1]: log V and both mu-bar at the empty pairing, by the order


class WindowModel(nn.Module):
    def __init__(self, lattice: Lattice, config: LoopConfig) -> None:
        super().__init__()
        self.graph, self.features = Graph(lattice), FeatureMaker(lattice, config.second_look)
        self.network = LoopNetwork(config.width, config.layers, config.second_look)
        self.window, self.improves_pairs = config.window, True
        per_bond = 10 + config.width * (1 + config.layers) * (config.width + 48) // 256
        per_pair = 0.15 + (0.8 + lattice.sites / 20) * config.second_look
        self.cost = int(config.window * (len(lattice.bonds) * per_bond + lattice.sites**2 * per_pair))

    def forward(self, strings: Tensor) -> Tensor:
        """s-tilde [S] of strings [S, L], without the length term."""
        sign = 1 - 2 * self.graph(strings).parity[:, -1].double()
        return self._improved(strings, sign, None)

    @torch.jit.export
    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int
    ) -> tuple[Tensor, Tensor]:
        """Controls [S, 4] for s, n s, n^2 s and the windings times s, and their log scale [S]."""
        controls = [
            self.with_length_term(self.terms(part), part.order, beta, cutoff)
            for part in self._chunks(self.windows(strings, sign, None))
        ]
        return torch.cat(controls), torch.zeros_like(sign)

    @torch.jit.export
    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        """Values [count, S] with the mean <s S_i.S_j>, for pairs [count, 2, S] of sites.

        A singlet projector on (i, j) in front of the string measures 1/4 - S_i.S_j.
        """
        empty = self._empty(len(strings), strings)
        improved = self._improved(strings, sign, None)
        loops = trace_loops(self.graph.replay(empty, strings, 1)[:, :, 0])
        values: list[Tensor] = []
        for ends in pairs.unbind(0):
            label, way = loops.label.gather(0, ends), loops.direction.gather(0, ends)
            aligned = ((label[0] == label[1]) * way[0] * way[1]).double()
            factor = 0.25 - 0.75 * aligned  # 2^change / 2, negative for a twist
            start = append(empty.clone(), ends, torch.zeros_like(ends[0]))
            longer = self._improved(strings, sign * factor.sign(), start)
            values.append(improved / 4 - factor.abs() * longer)
        return torch.stack(values)

    @torch.jit.export
    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """There is none: the window term has zero mean at each order by itself."""
        return draws.new_zeros(2)

    def _empty(self, count: int, like: Tensor) -> Tensor:
        return identity(self.graph.sites, count, like.device)

    def _improved(self, strings: Tensor, sign: Tensor, start: Tensor | None) -> Tensor:
        parts = self._chunks(self.windows(strings, sign, start))
        return sign - torch.cat([self.terms(part).window[0] for part in parts])

    def _chunks(self, windows: Windows) -> list[Windows]:
        """Pieces whose work stays in a CPU's cache, or fills a GPU."""
        return split_windows(windows, max(1, (3 << 19 if windows.sign.is_cpu else 1 << 26) // self.cost))

    def windows(self, strings: Tensor, sign: Tensor, start: Tensor | None) -> Windows:
        """Of strings [S, L] with `sign` [S], which follow the pairings `start` [2N, S] if given."""
        padded = left_pad(strings, self.window)
        if start is None:
            start = self._empty(len(strings), strings)
        before = self.graph.replay(start, padded[:, :-1], self.window)
        return Windows(before, padded[:, -self.window :], sign, (strings >= 0).sum(1))

    def terms(self, windows: Windows) -> Terms:
        """Every term of the estimator but the length term, and the Bellman residuals."""
        before, taken, sign, _ = windows
        graph, window, count = self.graph, self.window, len(sign)
        # One more row holds the empty pairing at every step, for the length term.
        pairing = torch.cat([before, self._empty(window, sign)[:, None]], 1).flatten(1)
        seen = self.features(pairing)
        left = torch.arange(window - 1, -1, -1, device=sign.device).repeat(count + 1)
        values = self.network(seen, left, graph.ends[:, :-1])

        # The sums over the bonds must match the term of the bond taken, or the mean is biased.
        # So they are in float64, with the step's weight |J| 2^change exact.
        change = seen.outlook.change
        factor = (change.exp2() * seen.flip).double()
        share = (graph.log_coupling[:-1] - math.log(graph.total_coupling)).exp()
        sums = torch.stack([share @ (factor * part.double()) for part in (values.signed, values.winding)])
        total = (share @ (factor.abs() * values.log_weight.double().exp())).log()
        mean = (sums * (-total).exp()).view(2, count + 1, window)
        log_value = total.view(count + 1, window)

        real = taken >= 0
        bond = nn.functional.pad(taken.clamp(min=0), [0, 0, 0, 1]).view(1, -1)
        parts = [values.log_weight, values.signed, values.winding, seen.flip]
        picked = torch.stack([part.gather(0, bond).double() for part in parts])
        picked = picked.view(4, count + 1, window)[:, :count]
        value, flip = picked[1:3] * (-picked[0]).exp(), torch.where(real, picked[3], 1.0)
        winding = torch.where(real[:, -1], value[1, :, -1], 1.0)
        final = torch.stack([torch.ones_like(winding), winding])[:, :, None]

        weight_error = picked[0] - nn.functional.pad(log_value[:count, 1:], [0, 1])
        weight_error = weight_error * real
        rho = weight_error.flip(1).cumsum(1).flip(1).exp()
        prefix_sign = sign[:, None] * flip.flip(1).cumprod(1).flip(1)
        at_empty = torch.cat([log_value[count:], mean[:, count]]).flip(1)
        no_operators = (torch.arange(3, device=sign.device) > 0).double()[:, None]
        return Terms(
            (real * prefix_sign * rho * (flip * value - mean[:, :count])).sum(2),
            rho,
            weight_error,
            real * (value * weight_error.exp() - torch.cat([mean[:, :count, 1:], final], 2)),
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
