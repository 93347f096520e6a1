"""A loaded model.pt2 as a `Model`. The program gives outputs, and these make controls of them."""

from typing import Any

import torch
from torch import Tensor

from ..samplers.batch import trim
from .autoregressive import control_variates
from .export import OUTPUTS
from .loop.window import WindowModel, all_controls
from .transformer.model import Transformer, extend

CHUNK_BYTES = 1 << 27  # a call has a fixed cost of milliseconds, so its chunks outgrow the cache
TABULATED_STRINGS = 4096  # of a chunk at most, where the program looks its pairings up


class _Program:
    """`blank` is the same network with no weights. It tells the sizes and the topology."""

    improves_pairs = False

    def __init__(self, module: Any, blank: WindowModel | Transformer, version: int) -> None:
        self.module = module
        self.graph = blank.graph
        self.cost = blank.cost
        self.memory = blank.memory
        self.chunk = max(1, CHUNK_BYTES // self.memory)
        if self.graph.few_pairings and version > 2:
            self.chunk = min(TABULATED_STRINGS, max(1, (1 << 22) // self.cost))

    def _call(self, strings: Tensor, **buffers: float) -> Tensor:
        for name, value in buffers.items():
            getattr(self.module, name).fill_(value)
        parts = strings.split(self.chunk)
        outputs = [self.module(trim(x)) for x in parts]
        if "count" in buffers:
            return torch.cat([x.view(int(buffers["count"]), -1) for x in outputs], 1)
        return torch.cat(outputs)

    def pair_values(self, strings: Tensor, sign: Tensor, pairs: Tensor) -> Tensor:
        raise NotImplementedError("improves_pairs is False")


class TransformerProgram(_Program):
    def __init__(self, module: Any, blank: Transformer, version: int) -> None:
        super().__init__(module, blank, version)
        self.order_max = blank.order_max

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        log_weight = self.graph.log_weight(strings, self.graph.count_loops(strings), beta)
        return control_variates(self._call(strings, beta=beta, cutoff=cutoff) - log_weight[:, None])

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        """Return the stray mass as the transformer does.

        EOS is forced at the cutoff, so there q is a prefix's.
        """
        count = draws.shape[1]
        bonds = self.graph.bonds
        if longest >= min(cutoff, self.order_max):
            return draws.new_zeros(2)
        row = torch.arange(count)
        candidates = torch.arange(bonds).repeat(count)[:, None]
        strings = row.new_zeros(count, 0)
        alive = draws.new_ones(count)
        log_prefix = 0 * draws[0]
        for step in range(longest + 1):
            longer = torch.cat([strings.repeat_interleave(bonds, 0), candidates], 1)
            log_q = self._call(longer, beta=beta, cutoff=step + 1).view(count, bonds, 4)
            log_q = log_q[row, :, row % 4]
            strings, going_on = extend(strings, log_q - log_prefix[:, None], draws[step])
            alive = alive * going_on
            log_prefix = log_q[row, strings[:, -1]]
        return alive.view(-1, 2, 2).mean(0).amax(0)


class LoopProgram(_Program):
    def __init__(self, module: Any, blank: WindowModel, version: int) -> None:
        super().__init__(module, blank, version)
        self.window = blank.window
        self.version = version
        of_each_order = torch.ones(self.window + 1, self.window).tril(-1).long() - 1
        self.empty = self._outputs(of_each_order, OUTPUTS.index("log_value"))

    def _outputs(self, strings: Tensor, first: int) -> Tensor:
        """Return three of the `OUTPUTS` [3, S], from the `first` on."""
        if self.version > 2:
            return self._call(strings, output=first, count=3)
        return torch.stack([self._call(strings, output=first + k) for k in range(3)])

    def controls(
        self, strings: Tensor, sign: Tensor, beta: float, cutoff: int, spins: bool
    ) -> tuple[Tensor, Tensor]:
        order = (strings >= 0).sum(1)
        (improved, rho, winding) = self._outputs(strings, 0)
        window = torch.stack([sign - improved, winding])
        rate = beta * self.graph.total_coupling / 2
        controls = all_controls(window, rho, self.empty[:, : cutoff + 1], order, rate)
        return controls[:, : 4 if spins else 3], torch.zeros_like(sign)

    def stray_mass(self, beta: float, longest: int, cutoff: int, draws: Tensor) -> Tensor:
        return draws.new_zeros(2)


def as_model(
    module: Any, blank: WindowModel | Transformer, version: int
) -> LoopProgram | TransformerProgram:
    if isinstance(blank, WindowModel):
        return LoopProgram(module, blank, version)
    return TransformerProgram(module, blank, version)
