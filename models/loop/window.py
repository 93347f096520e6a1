"""The window estimator: the last K operators of a string, integrated out by the loop network.

The equations and the proof of zero mean are in docs/method.md. Weights are in units of sum |J|.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...magnets.lattice import Lattice
from ...samplers.topology.graph import Graph
from ...samplers.topology.loops import trace_loops
from ...samplers.topology.pairing import append, identity, left_pad, with_spare
from ..config import LoopConfig
from ..features import FeatureMaker
from .network import LoopNetwork


class Windows(NamedTuple):
    """The last K operators of S strings. A string shorter than K is padded on the left."""

    pairing: (
        Tensor  # [2N, S, K], before each operator; or [1, S, K], their numbers, if they are few
    )
    taken: Tensor  # [S, K]
    sign: Tensor  # [S], of the whole string
    order: Tensor  # [S]


def split_windows(windows: Windows, size: int) -> list[Windows]:
    """Yield consecutive pieces of `size` strings.

    On a CPU, each drops its steps of pure padding.
    """
    pieces: list[Windows] = []
    for start in range(0, max(1, len(windows.sign)), size):
        stop = start + size
        skip = 0
        order = windows.order[start:stop]
        if order.is_cpu and len(order) > 0:
            skip = max(0, windows.taken.shape[1] - max(1, int(order.max())))
        pairing = windows.pairing[:, start:stop, skip:]
        taken = windows.taken[start:stop, skip:]
        pieces.append(Windows(pairing, taken, windows.sign[start:stop], order))
    return pieces


class Terms(NamedTuple):
    """The first axis of 2 is for the sign, and for the sign times the squared windings over N."""

    window: Tensor  # [2, S], the sum over the window, so that s-tilde = s - window[0]
    rho: Tensor  # [S, K]
    weight_error: Tensor  # [S, K], a_u - log V_{u+1}
    value_error: Tensor  # [2, S, K], m_u exp(weight_error) - mu-bar_{u+1}
    mean: Tensor  # [2, S, K], mu-bar
    winding: Tensor  # [S], of the whole string, over N
    empty: Tensor  # [3, K + 1]: log V and both mu-bar at the empty pairing, by the order


def all_controls(window: Tensor, rho: Tensor, empty: Tensor, order: Tensor, rate: float) -> Tensor:
    """Return the controls [S, 4] from `Terms.window`, the first rho and `Terms.empty`.

    The rate is beta sum |J| / 2.
    """
    longest = empty.shape[1] - 1
    log_value, mean_sign, mean_winding = empty.unbind(0)
    n = torch.arange(longest + 1, device=order.device).double()
    share = (n * math.log(rate) - torch.lgamma(n + 1) + log_value).softmax(0)
    target = torch.stack([mean_sign, n * mean_sign, n * n * mean_sign, mean_winding], 1)
    level = (target - share @ target).index_select(0, order.clamp(max=longest))
    parts = [window[0], order * window[0], order * order * window[0], window[1]]
    return torch.stack(parts, 1) + ((order <= longest) * rho)[:, None] * level


class WindowModel(nn.Module):
    def __init__(self, lattice: Lattice, config: LoopConfig) -> None:
        super().__init__()
        self.graph = Graph(lattice)
        self.features = FeatureMaker(lattice, config.second_look)
        self.network = LoopNetwork(config.width, config.layers, config.second_look)
        self.window = config.window
        self.improves_pairs = True
        per_bond = 14 + config.width * (1 + config.layers) * (config.width + 48) // 256
        per_pair = 0.15 + (0.8 + lattice.sites / 20) * config.second_look
        self.cost = int(
            config.window * (len(lattice.bonds) * per_bond + lattice.sites**2 * per_pair)
        )
        if self.graph.few_pairings:
            self.cost = 15 * config.window
        floats = len(lattice.bonds) * (130 + 6 * config.width) + 120 * lattice.sites
        floats += (lattice.sites + 1) ** 2 * (3 + 24 * config.second_look)
        self.memory = 4 * config.window * floats

    def forward(self, strings: Tensor) -> Tensor:
        """Return s-tilde [S] of strings [S, L], without the length term."""
        strings = with_spare(strings)
        return self._improved(strings, self.graph.signs(strings), None)[:-1]

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the controls for s, n s, n^2 s and, with `spins`, the windings times s,
        and their log scale.
        """
        controls = [
            self.with_length_term(self.terms(part, spins), part.order, beta, cutoff)
            for part in self._chunks(strings, sign, None)
        ]
        return torch.cat(controls)[:, : 4 if spins else 3], torch.zeros_like(sign)

    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        """Return values [count, S] with the mean <s S_i.S_j>, for pairs [count, 2, S] of sites.

        A singlet projector on (i, j) in front of the string measures 1/4 - S_i.S_j.
        """
        empty = self._empty(strings.shape[0], strings)
        improved = self._improved(strings, sign, None)
        loops = trace_loops(self.graph.replay(empty, strings, 1)[:, :, 0])
        values: list[Tensor] = []
        for ends in pairs.unbind(0):
            label = loops.label.gather(0, ends)
            way = loops.direction.gather(0, ends)
            aligned = ((label[0] == label[1]) * way[0] * way[1]).double()
            factor = 0.25 - 0.75 * aligned  # 2^change / 2, negative for a twist
            start = append(empty.clone(), ends, torch.zeros_like(ends[0]))
            longer = self._improved(strings, sign * factor.sign(), start)
            values.append(improved / 4 - factor.abs() * longer)
        return torch.stack(values)

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """Return zero, since the window term has zero mean at each order by itself."""
        return draws.new_zeros(2)

    def _empty(self, count: int, like: Tensor) -> Tensor:
        return identity(self.graph.sites, count, like.device)

    def _improved(self, strings: Tensor, sign: Tensor, start: Tensor | None) -> Tensor:
        parts = self._chunks(strings, sign, start)
        return sign - torch.cat([self.terms(part).window[0] for part in parts])

    def _chunks(self, strings: Tensor, sign: Tensor, start: Tensor | None) -> list[Windows]:
        """Yield pieces whose work stays in a CPU's cache, or within 2 GB of a GPU."""
        windows = self.windows(strings, sign, start)
        if self.graph.traced:
            return [windows]
        size = (1 << 21) // self.cost if sign.is_cpu else (1 << 31) // self.memory
        return split_windows(windows, max(1, size))

    def windows(self, strings: Tensor, sign: Tensor, start: Tensor | None) -> Windows:
        """Return the windows of strings [S, L] with `sign` [S],
        after the pairings `start` [2N, S] if given.
        """
        padded = left_pad(strings, self.window)
        if start is None:
            start = self._empty(strings.shape[0], strings)
        if self.graph.few_pairings:
            before = self.graph.numbers(start, padded[:, :-1], self.window)[None]
        else:
            before = self.graph.replay(start, padded[:, :-1], self.window)
        return Windows(before, padded[:, -self.window :], sign, (strings >= 0).sum(1))

    def valued(self, pairing: Tensor, left: Tensor, spins: bool) -> tuple[Tensor, Tensor]:
        """Evaluate the network on Z states, each a pairing and a count of operators still `left`.

        Return log V and both mu-bar [3, Z]; and each bond's a, its two m and its flip [4, B Z].
        """
        graph = self.graph
        seen = self.features(pairing, spins)
        values = self.network(seen, left, graph.ends[:, :-1])
        # The sums over the bonds must match the term of the bond taken, or the mean is biased.
        # So they are in float64, with the step's weight |J| 2^change exact.
        factor = (seen.outlook.change.exp2() * seen.flip).double()
        share = (graph.log_coupling[:-1] - math.log(graph.total_coupling)).exp()
        total = share @ (factor.abs() * values.log_weight.double().exp())
        sums = [
            share @ (factor * part.double()) / total for part in (values.signed, values.winding)
        ]
        by_bond = torch.stack([values.log_weight, values.signed, values.winding, seen.flip])
        return torch.stack([total.log()] + sums), by_bond.flatten(1)

    def by_table(self, state: Tensor, spins: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Value each state K number + left only once. Also return the column of each `state`."""
        needed = torch.arange(self.graph.pairings.shape[1] * self.window, device=state.device)
        if state.is_cpu:
            is_needed = state.bincount(minlength=len(needed)).sign_()
            needed = is_needed.nonzero()[:, 0]
            state = (is_needed.cumsum(0) - 1)[state]
        pairing = self.graph.pairings.index_select(1, needed // self.window)
        by_state, by_bond = self.valued(pairing, needed % self.window, spins)
        return by_state, by_bond, state

    def terms(self, windows: Windows, spins: bool = False) -> Terms:
        """Return every term of the estimator but the length term, and the Bellman residuals."""
        before, taken, sign, _ = windows
        graph = self.graph
        count = taken.shape[0]
        steps = taken.shape[1]
        # The empty pairing follows, once for each order up to K, for the length term.
        empty = self._empty(self.window, sign)
        countdown = torch.arange(steps - 1, -1, -1, device=sign.device).repeat(count)
        left = torch.cat([countdown, torch.arange(self.window, device=sign.device)])
        if graph.few_pairings:
            numbers = torch.cat([before.flatten(), graph.number_of(empty)])
            by_state, by_bond, state = self.by_table(left.add(numbers, alpha=self.window), spins)
        else:
            by_state, by_bond = self.valued(torch.cat([before.flatten(1), empty], 1), left, spins)
            state = torch.arange(left.shape[0], device=sign.device)
        states = by_state.shape[1]
        columns = torch.stack([part.index_select(0, state) for part in by_state.unbind(0)])
        by_state, at_empty = columns.split([count * steps, self.window], 1)
        log_value = by_state[0].view(count, steps)
        mean = by_state[1:].view(2, count, steps)

        real = taken >= 0
        place = taken.clamp(min=0).flatten() * states + state[: count * steps]
        picked = torch.stack([part.index_select(0, place) for part in by_bond.unbind(0)])
        picked = picked.double().view(4, count, steps)
        value = picked[1:3] * (-picked[0]).exp()
        flip = torch.where(real, picked[3], 1.0)
        winding = torch.where(real[:, -1], value[1, :, -1], 1.0)
        final = torch.stack([torch.ones_like(winding), winding])[:, :, None]

        weight_error = picked[0] - nn.functional.pad(log_value[:, 1:], [0, 1])
        weight_error = weight_error * real
        rho = weight_error.flip(1).cumsum(1).flip(1).exp()
        prefix_sign = sign[:, None] * flip.flip(1).cumprod(1).flip(1)
        no_operators = (torch.arange(3, device=sign.device) > 0).double()[:, None]
        return Terms(
            (real * prefix_sign * rho * (flip * value - mean)).sum(2),
            rho,
            weight_error,
            real * (value * weight_error.exp() - torch.cat([mean[:, :, 1:], final], 2)),
            mean,
            winding,
            torch.cat([no_operators, at_empty], 1),
        )

    def with_length_term(self, terms: Terms, order: Tensor, beta: float, cutoff: int) -> Tensor:
        """Return f(n) times the window term, plus the length term g_f, as [S, 4]."""
        rate = beta * self.graph.total_coupling / 2
        return all_controls(
            terms.window, terms.rho[:, 0], terms.empty[:, : cutoff + 1], order, rate
        )
