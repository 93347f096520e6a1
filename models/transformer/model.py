"""The paper's control variate h = (q+ - q-) / |W|, from four autoregressive distributions.

The four are ordered: denominator even, denominator odd, numerator even, numerator odd.
"""

import math

import torch
from torch import Tensor, nn

from ...magnets.lattice import Lattice
from ...samplers.batch import trim
from ...samplers.topology.graph import Graph, Topology
from ...samplers.topology.pairing import identity, with_spare
from ..autoregressive import control_variates, masked_log_softmax
from ..config import TransformerConfig
from ..features import FeatureMaker
from .priors import Priors
from .tower import Inputs, Tower
from .traces import PrefixTraces


def extend(strings: Tensor, log_next: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Append a bond drawn from `log_next` [S, B]. Also returns the chance [S] of going on."""
    cumulative = log_next.exp().cumsum(1)
    bond = (cumulative < (uniform * cumulative[:, -1])[:, None]).sum(1, keepdim=True)
    return torch.cat([strings, bond], 1), cumulative[:, -1]


class Transformer(nn.Module):
    # Where the pairings are few, these hold `_look_ahead` of each.
    table_ahead: Tensor
    table_bond: Tensor
    table_state: Tensor

    def __init__(self, lattice: Lattice, config: TransformerConfig) -> None:
        super().__init__()
        self.graph = Graph(lattice)
        self.features = FeatureMaker(lattice, second_look=False)
        bonds = self.graph.bonds
        traced = lattice.has_tensors
        for name, x in zip(
            ("ahead", "bond", "state"), self._look_ahead(self.graph.pairings), strict=True
        ):
            self.register_buffer(f"table_{name}", x, persistent=False)
        self.traces = PrefixTraces(lattice) if traced else None
        towers = 4 if config.separate else 1
        self.towers = nn.ModuleList(
            Tower(config, bonds, 4 // towers, traced) for _ in range(towers)
        )
        self.priors = Priors(config.order_max, traced) if config.priors else None
        self.order_min = config.order_min
        self.order_max = config.order_max
        self.parity_mask = config.parity_mask
        self.beta = float(config.betas[0])
        self.improves_pairs = False
        per_step = 8 * config.width * config.layers + bonds * (config.head_width + 24)
        self.cost = config.order_max * (towers * per_step + lattice.sites**2) // 4
        floats = bonds * (170 + 4 * config.head_width) + 3 * (lattice.sites + 1) ** 2
        floats += 120 * lattice.sites + 12 * config.width + 2 * config.feedforward
        floats += (8 * 4**lattice.sites // (config.order_max + 1) + 30 * bonds) * traced
        self.cost += config.order_max * 4**lattice.sites * traced
        self.memory = 4 * (config.order_max + 1) * (floats + 3 * config.heads * config.order_max)

    def forward(self, strings: Tensor) -> Tensor:
        """Return log q [S, 4] of strings [S, L], at the first beta of the training."""
        return self.log_q(with_spare(strings), self.beta, self.order_max)[0][:-1]

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        """Return h for the denominator and the numerator [S, 2],
        over a scale whose log [S] follows.
        """
        ratios = []
        chunk = max(1, (1 << 22) // self.cost if strings.is_cpu else (1 << 31) // self.memory)
        for part in strings.split(chunk):
            part = trim(part)
            log_q, topology = self.log_q(part, beta, min(cutoff, self.order_max))
            ratios.append(log_q - self.graph.log_weight(part, topology.loops, beta)[:, None])
        return control_variates(torch.cat(ratios))

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """Return the mass [2] that q puts on even and on odd strings of more than `longest`
        operators.

        Strings are drawn from q with EOS held back, by uniform `draws` [longest + 1, 4 count],
        and weighted by their chance of not having ended.
        """
        count = draws.shape[1]
        order_max = min(cutoff, self.order_max)
        if longest >= order_max:
            return draws.new_zeros(2)
        row = torch.arange(count, device=draws.device)
        strings = row.new_zeros(count, 0)
        alive = torch.ones_like(draws[0])
        at = draws.new_full((), beta)
        limit = row.new_full((), order_max)
        for step in range(longest + 1):
            log_next = self.conditionals(strings, at, limit, -1)[0]
            strings, going_on = extend(strings, log_next[row % 4, :-1, row, step], draws[step])
            alive = alive * going_on
        return alive.view(-1, 2, 2).mean(0).amax(0)

    def log_q(
        self, strings: Tensor, beta: float, order_max: int, only: int = -1
    ) -> tuple[Tensor, Topology]:
        """Return log q [S, 4] in float64, or [S, 1] from the one tower `only` of four."""
        at = torch.full((), beta, dtype=torch.float64, device=strings.device)
        return self.log_q_at(strings, at, strings.new_full((), order_max), only)

    def log_q_at(
        self, strings: Tensor, beta: Tensor, order_max: Tensor, only: int
    ) -> tuple[Tensor, Topology]:
        """Return log q with the two settings as tensors, which a traced program leaves open."""
        order = (strings >= 0).sum(1, keepdim=True)
        if not self.graph.traced:  # or else the program has cut them
            strings = strings[:, : self.order_max]
        log_next, topology = self.conditionals(strings, beta, order_max, only)
        target = nn.functional.pad(strings, [0, 1], value=-1.0) % (self.graph.bonds + 1)
        steps = log_next.gather(1, target.expand(len(log_next), 1, -1, -1))[:, 0]
        steps = steps.masked_fill(torch.arange(target.shape[1], device=order.device) > order, 0.0)
        return steps.sum(2).t().masked_fill(order > order_max, -math.inf), topology

    def conditionals(
        self, strings: Tensor, beta: Tensor, order_max: Tensor, only: int
    ) -> tuple[Tensor, Topology]:
        """Return log q of each next token [4, B + 1, S, T], EOS last, under all three masks."""
        bonds, ending, topology = self._logits(strings, beta, only)
        count, steps = topology.parity.shape
        step = torch.arange(steps, device=strings.device)
        sector = (torch.arange(len(bonds), device=strings.device) + max(only, 0)) % 2
        barred = (step < self.order_min).expand(len(bonds), count, steps)
        if self.parity_mask:
            barred = barred | (topology.parity == 1 - sector[:, None, None])
        # At n_max, EOS is forced whatever the parity, so such a string belongs to both sectors.
        forced = step >= order_max
        may_end = (~barred | forced)[:, None]
        bonds = bonds.view(len(bonds), -1, count, steps)
        allowed = torch.cat([(~forced).expand(bonds.shape), may_end], 1)
        logits = torch.cat([bonds, ending.view(-1, 1, count, steps)], 1)
        return masked_log_softmax(logits, allowed, 1), topology

    def _look_ahead(self, pairing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what the priors take, with the change in loops last [5, B, Z], and the inputs."""
        seen = self.features(pairing)
        total = seen.outlook.total
        ahead = [seen.log_step, seen.flip, total.log(), seen.outlook.signed / total]
        return torch.stack(ahead + [seen.outlook.change]), seen.bond, seen.state

    def _logits(self, strings: Tensor, beta: Tensor, only: int) -> tuple[Tensor, Tensor, Topology]:
        graph = self.graph
        count = strings.shape[0]
        steps = strings.shape[1] + 1
        empty = identity(graph.sites, count, strings.device)
        ahead = self.table_ahead
        inputs = self.table_bond
        state = self.table_state
        which: Tensor | None = None
        if graph.few_pairings:
            pairing = graph.numbers(empty, strings, steps)[None]
            which = pairing.flatten()
            ahead = ahead.flatten(0, 1).gather(1, which.expand(5 * graph.bonds, -1))
            ahead = ahead.view(5, graph.bonds, -1)
            state = state.index_select(0, which)
        else:
            pairing = graph.replay(empty, strings, steps)
            if self.priors is not None:
                ahead, inputs, state = self._look_ahead(pairing.flatten(1))
            else:
                ahead = graph.changes(pairing.flatten(1))[None]
        topology = graph.follow(strings, pairing, ahead[-1].view(-1, count, steps))
        topology, signed = self._with_traces(strings, topology, ahead[-1])
        if self.priors is not None:
            rate = beta * graph.total_coupling / 2
            series = self.priors.series(rate, steps)
            state = torch.cat([state.view(count, steps, -1), series[2].expand(count, -1, -1)], 2)
            if signed is not None:  # in place of three inputs that know nothing of traces
                inputs = inputs if which is None else inputs.index_select(2, which)
                powers = torch.arange(len(signed), device=strings.device)[:, None, None]
                inputs = torch.cat(
                    [inputs[:3], signed * (-powers * ahead[2]).exp(), inputs[5:8], inputs[9:]]
                )
                which = None
            bonds, ending = self._towers(strings, topology, ahead[4], inputs, which, state, only)
            bonds, ending = self.priors(
                ahead[:4], topology.parity, rate, series, bonds, ending, signed
            )
        else:
            bonds, ending = self._towers(strings, topology, ahead[-1], None, None, None, only)
        return bonds, ending, topology

    def _with_traces(
        self, strings: Tensor, topology: Topology, changes: Tensor
    ) -> tuple[Topology, Tensor | None]:
        """Return the true parities of strings with tensors,
        and the signed weights [AHEAD, B, Z] after each bond.
        """
        signed: Tensor | None = None
        if self.traces is not None:
            loops = nn.functional.pad(topology.change.cumsum(1), [1, 0]) + self.graph.sites
            found = self.traces(strings, loops)
            parity = torch.where(found[0].abs() < 0.5, 2, (found[0] < 0).long())
            topology = Topology(topology.pairing, topology.change, parity, topology.loops)
            signed = found[1:].reshape(-1, self.graph.bonds, changes.shape[1]) * (-changes).exp2()
        return topology, signed

    def _towers(
        self,
        strings: Tensor,
        topology: Topology,
        candidates: Tensor,
        bond: Tensor | None,
        which: Tensor | None,
        state: Tensor | None,
        only: int,
    ) -> tuple[Tensor, Tensor]:
        token = nn.functional.pad((strings + 3) * (strings >= 0), [1, 0], value=1.0)  # BOS is 1
        change = nn.functional.pad(topology.change, [1, 0]) + 1
        real: Tensor | None = None
        if self.priors is None and strings.is_cpu and not self.graph.traced:
            # The count is rounded up, since a CPU compiles its kernels anew for each shape.
            needed = (int(token.count_nonzero()) + 63) // 64 * 64
            real = (token.flatten() == 0).argsort(stable=True)[:needed]
        inputs = Inputs(token, topology.parity, change, candidates, bond, which, state, real)
        bonds = []
        endings = []
        for index, tower in enumerate(self.towers):
            if only < 0 or only == index:
                outputs = tower(inputs)
                bonds.append(outputs[0])
                endings.append(outputs[1])
        return torch.cat(bonds), torch.cat(endings)
