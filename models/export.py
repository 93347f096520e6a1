"""model.pt2: a network as a `torch.export` program, which runs with torch alone."""

import copy
import io

import torch
from torch import Tensor, nn

from ..samplers.topology.graph import Graph
from ..samplers.topology.pairing import append
from .loop.window import WindowModel
from .transformer.model import Transformer

FORMAT = 2  # format 1 has no buffers to set, and does not name its run
OUTPUTS = ("improved_sign", "rho", "winding_term", "log_value", "mean_sign", "mean_winding")


class _TracedGraph(Graph):
    """Replays strings in a loop of the program's own, so that their length stays open."""

    def replay(self, start: Tensor, strings: Tensor, keep: int) -> Tensor:
        steps = nn.functional.pad(strings, [0, 1], value=-1).t().contiguous()
        ends, swap = self.ends[:, steps], self.swap[steps]

        def unfinished(step: Tensor, pairing: Tensor, kept: Tensor) -> Tensor:
            return step < kept.shape[0]

        def advance(step: Tensor, pairing: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            at = step[None]
            operator = ends.index_select(1, at)[:, 0], swap.index_select(0, at)[0]
            after = append(pairing.clone(), *operator)
            return step + 1, after, kept.index_copy(0, at, pairing[None])

        state = start.new_zeros(()), start, start.new_zeros(steps.shape[0], *start.shape)
        kept = torch.while_loop(unfinished, advance, state)[2]
        last = torch.arange(keep) + (steps.shape[0] - keep)
        return kept.index_select(0, last).permute(1, 2, 0).contiguous()


class _TransformerProgram(nn.Module):
    """log q, at the `beta` and the `cutoff` that its two buffers hold.

    Strings are padded, since a traced size must never be 0 or 1.
    """

    beta: Tensor
    cutoff: Tensor

    def __init__(self, model: Transformer) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("beta", torch.tensor(model.beta, dtype=torch.float64))
        self.register_buffer("cutoff", torch.tensor(model.order_max))

    def forward(self, strings: Tensor) -> Tensor:
        longest = self.model.order_max
        padded = nn.functional.pad(strings, [0, longest + 2, 0, 2], value=-1)
        # One operator more tells that a string is too long.
        padded = padded.index_select(1, torch.arange(longest + 1))
        log_q, _ = self.model.log_q_at(padded, self.beta, self.cutoff.clamp(max=longest), -1)
        return log_q.index_select(0, torch.arange(strings.shape[0]))


class _LoopProgram(nn.Module):
    """The one of `OUTPUTS` that its buffer `output` numbers."""

    output: Tensor

    def __init__(self, model: WindowModel) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("output", torch.zeros(1, dtype=torch.long))

    def forward(self, strings: Tensor) -> Tensor:
        model = self.model
        padded = nn.functional.pad(strings, [0, model.window + 2, 0, 2], value=-1)
        sign = 1 - 2 * model.graph(padded).parity[:, -1].double()
        windows = model.windows(padded, sign, None)
        terms = model.terms(windows, spins=True)
        empty = terms.empty.index_select(1, windows.order.clamp(max=model.window))
        outputs = torch.stack([sign - terms.window[0], terms.rho[:, 0], terms.window[1], *empty])
        return outputs.index_select(0, self.output)[0].index_select(
            0, torch.arange(strings.shape[0])
        )


def trace(model: WindowModel | Transformer) -> torch.export.ExportedProgram:
    """The model's `forward`, for strings [S, L] of any shape. This takes some ten seconds."""
    model = copy.deepcopy(model).cpu().eval().requires_grad_(False)
    model.graph.__class__ = _TracedGraph
    model.graph.traced, model.graph.few_pairings = True, False
    whole = _LoopProgram(model) if isinstance(model, WindowModel) else _TransformerProgram(model)
    free = torch.export.Dim.DYNAMIC
    example = torch.zeros(5, 7, dtype=torch.long)
    program = torch.export.export(whole, (example,), dynamic_shapes=[(free, free)])
    for module in program.graph_module.modules():
        for node in getattr(getattr(module, "graph", None), "nodes", ()):
            node.meta.pop("stack_trace", None)  # it names the paths of this machine
    return program


def to_bytes(program: torch.export.ExportedProgram, weights: dict[str, Tensor], run: str) -> bytes:
    """The saved program, with these weights and the fingerprint of their `run`."""
    for name, value in weights.items():
        program.state_dict[f"model.{name}"].data.copy_(value)
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"format": str(FORMAT), "run": run})
    return buffer.getvalue()
