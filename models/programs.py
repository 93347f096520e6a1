"""A loaded model.pt2 as a `Model`. The program gives outputs, and these make controls of them."""

from typing import Any

import torch
from torch import Tensor

from .export import OUTPUTS
from .loop.window import WindowModel, all_controls
from .transformer.model import Transformer, control_variates, extend

CHUNK_BYTES = 1 << 27  # a call has a fixed cost of milliseconds, so its chunks outgrow the cache


class _Program:
    """`blank` is the same network with no weights. It tells the sizes and the topology."""

    improves_pairs = False

    def __init__(self, module: Any, blank: WindowModel | Transformer) -> None:
        self.module, self.graph = module, blank.graph
        self.cost, self.memory = blank.cost, blank.memory

    def _call(self, strings: Tensor, **buffers: float) -> Tensor:
        for name, value in buffers.items():
            getattr(self.module, name).fill_(value)
        parts = strings.split(max(1, CHUNK_BYTES // self.memory))
        return torch.cat([self.module(x[:, : int((x >= 0).any(0).sum())]) for x in parts])

    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        raise NotImplementedError("improves_pairs is False")


class TransformerProgram(_Program):
    def __init__(self, module: Any, blank: Transformer) -> None:
        super().__init__(module, blank)
        self.order_max = blank.order_max

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        log_weight = self.graph.log_weight(strings, self.graph.count_loops(strings), beta)
        return control_variates(self._call(strings, beta=beta, cutoff=cutoff) - log_weight[:, None])

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """As the transformer's own. At the cutoff EOS is forced, so there q is that of a prefix."""
        count, bonds = draws.shape[1], self.graph.bonds
        if longest >= min(cutoff, self.order_max):
            return draws.new_zeros(2)
        row, candidates = torch.arange(count), torch.arange(bonds).repeat(count)[:, None]
        strings, alive, log_prefix = row.new_zeros(count, 0), draws.new_ones(count), 0 * draws[0]
        for step in range(longest + 1):
            longer = torch.cat([strings.repeat_interleave(bonds, 0), candidates], 1)
            log_q = self._call(longer, beta=beta, cutoff=step + 1).view(count, bonds, 4)
            log_q = log_q[row, :, row % 4]
            strings, going_on = extend(strings, log_q - log_prefix[:, None], draws[step])
            alive, log_prefix = alive * going_on, log_q[row, strings[:, -1]]
        return alive.view(-1, 2, 2).mean(0).amax(0)


class LoopProgram(_Program):
    def __init__(self, module: Any, blank: WindowModel) -> None:
        super().__init__(module, blank)
        self.window = blank.window
        of_each_order = torch.ones(self.window + 1, self.window).tril(-1).long() - 1
        self.empty = torch.stack([self._output(of_each_order, name) for name in OUTPUTS[3:]])

    def _output(self, strings: Tensor, name: str) -> Tensor:
        return self._call(strings, output=OUTPUTS.index(name))

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        order, rho = (strings >= 0).sum(1), torch.zeros_like(sign)
        if (short := order <= self.window).any():  # no other string has a length term
            rho[short] = self._output(strings[short], "rho")
        winding = self._output(strings, "winding_term") if spins else torch.zeros_like(sign)
        window = torch.stack([sign - self._output(strings, "improved_sign"), winding])
        rate = beta * self.graph.total_coupling / 2
        controls = all_controls(window, rho, self.empty[:, : cutoff + 1], order, rate)
        return controls[:, : 4 if spins else 3], torch.zeros_like(sign)

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        return draws.new_zeros(2)


def as_model(module: Any, blank: WindowModel | Transformer) -> LoopProgram | TransformerProgram:
    if isinstance(blank, WindowModel):
        return LoopProgram(module, blank)
    return TransformerProgram(module, blank)
