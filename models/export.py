"""model.pt2: a network as a `torch.export` program, which runs with torch alone."""

import copy
import io
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..samplers.topology.graph import Graph
from ..samplers.topology.pairing import append, identity
from .loop.window import WindowModel
from .transformer.model import Transformer
from .transformer.traces import PrefixTraces

# Format 1 has no buffers to set, and does not name its run. Format 2 gives one output at a time.
FORMAT = 3
OUTPUTS = ("improved_sign", "rho", "winding_term", "log_value", "mean_sign", "mean_winding")


def _scan(
    advance: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], start: Tensor, blank: Tensor
) -> Tensor:
    """Compute a tensor shaped like `blank` row by row, in a loop that can be exported.

    An export would unroll a Python loop, and then take strings of only one length.
    `advance(state, step [1])` returns the next state and this step's row. The loop carries the rows
    as one flat tensor, since PyTorch cannot prove that the strides of a dynamic shape stay equal.
    """

    def unfinished(step: Tensor, state: Tensor, flat: Tensor) -> Tensor:
        return step < blank.shape[0]

    def body(step: Tensor, state: Tensor, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        after, row = advance(state, step[None])
        places = torch.arange(row.numel()) + step * row.numel()
        return step + 1, after, flat.index_copy(0, places, row.flatten())

    first = torch.zeros((), dtype=torch.long), start.contiguous(), blank.flatten().clone()
    flat: Tensor = torch.while_loop(unfinished, body, first)[2]
    return flat.view_as(blank)


class _TracedGraph(Graph):
    """A graph that replays strings in a loop of the program's own,
    so that their length stays open.
    """

    products: Tensor

    def replay(self, start: Tensor, strings: Tensor, keep: int) -> Tensor:
        if self.few_pairings:
            return super().replay(start, strings, keep)
        steps = nn.functional.pad(strings, [0, 1], value=-1).t().contiguous()
        ends = self.ends[:, steps]
        swap = self.swap[steps]

        def advance(pairing: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
            operator = ends.index_select(1, at)[:, 0], swap.index_select(0, at)[0]
            return append(pairing.clone(), *operator), pairing

        kept = _scan(advance, start, start.new_zeros(steps.shape[0], *start.shape))
        last = torch.arange(keep) + (steps.shape[0] - keep)
        return kept.index_select(0, last).permute(1, 2, 0).contiguous()

    def numbers(self, start: Tensor, strings: Tensor, keep: int) -> Tensor:
        """Multiply ever longer stretches of each string, which takes log L steps (Hillis-Steele).

        A program starts from the empty pairing, which is also the product of no operators.
        """
        count = self.pairings.shape[1]
        products = self.products
        first = self.number_of(start)
        steps = nn.functional.pad(strings + 1, [1, 0]).t() + first * (self.bonds + 1)
        place = torch.arange(steps.shape[0])

        def unfinished(reach: Tensor, flat: Tensor) -> Tensor:
            return reach < place.shape[0]

        def double(reach: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
            found = flat.view_as(steps)
            before = found.index_select(0, (place - reach).clamp(min=0))
            return 2 * reach, products.index_select(0, before.add(found, alpha=count).flatten())

        # The loop carries a flat tensor, as that of `_scan` does.
        single = self.after.int().index_select(0, steps.flatten())
        flat: Tensor = torch.while_loop(unfinished, double, (start.new_ones(()), single))[1]
        found = flat.view_as(steps)
        last = torch.arange(keep) + (steps.shape[0] - keep)
        return found.index_select(0, last).t().contiguous().long()


class _TracedTraces(PrefixTraces):
    """Traces that multiply the matrices of XXZ strings with `_scan`, for strings of any length."""

    def of_prefixes(self, matrix: Tensor, strings: Tensor) -> Tensor:
        steps = nn.functional.pad(strings, [0, 1], value=-1).t().contiguous()

        def advance(product: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
            traces = product.flatten(1) @ self.ahead.t()
            return self.multiplied(product, steps.index_select(0, at)[0]), traces

        blank = matrix.new_zeros(steps.shape[0], matrix.shape[0], len(self.ahead))
        return _scan(advance, matrix, blank).permute(2, 1, 0).contiguous()


def _products(graph: Graph) -> Tensor:
    """Return the number [P P] of each pairing followed by each other one, the later one first."""
    after = graph.after.view(-1, graph.bonds + 1)
    reached = graph.number_of(identity(graph.sites, 1, after.device)).tolist()
    products = torch.arange(len(after)).repeat(len(after), 1)
    for later in reached:
        for bond, longer in enumerate(after[later].tolist()):
            if longer not in reached:
                reached.append(longer)
                products[longer] = after[products[later], bond]
    return products.flatten().int()


class _TabulatedModel(WindowModel):
    """On few pairings, the network's values at all states are worked out when it is saved."""

    table_by_state: Tensor
    table_by_bond: Tensor

    def by_table(self, state: Tensor, spins: bool) -> tuple[Tensor, Tensor, Tensor]:
        return self.table_by_state, self.table_by_bond, state


@torch.no_grad()
def _tables(model: WindowModel | Transformer) -> dict[str, Tensor]:
    if not (isinstance(model, WindowModel) and model.graph.few_pairings):
        return {}
    states = torch.arange(model.graph.pairings.shape[1] * model.window)
    return dict(
        zip(("table_by_state", "table_by_bond"), model.by_table(states, True), strict=False)
    )


class _TransformerProgram(nn.Module):
    """A program for log q, at the `beta` and the `cutoff` that its two buffers hold.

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
        padded = nn.functional.pad(strings, [0, 2, 0, 2], value=-1)
        is_too_long = (padded >= 0).sum(1, keepdim=True) > longest
        # A length that is read from a tensor is one symbol. A formula would make loading slow.
        length: Any = strings.new_full((), strings.shape[1]).clamp(2, max(longest, 2)).item()
        padded = padded.index_select(1, torch.arange(length))
        log_q, _ = self.model.log_q_at(padded, self.beta, self.cutoff.clamp(max=longest), -1)
        log_q = log_q.masked_fill(is_too_long, -math.inf)
        return log_q.index_select(0, torch.arange(strings.shape[0]))


class _LoopProgram(nn.Module):
    """A program for `count` of the `OUTPUTS`, one after another, from the number `output` on."""

    output: Tensor
    count: Tensor

    def __init__(self, model: WindowModel) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("output", torch.zeros(1, dtype=torch.long))
        self.register_buffer("count", torch.ones((), dtype=torch.long))

    def forward(self, strings: Tensor) -> Tensor:
        model = self.model
        padded = nn.functional.pad(strings, [0, 2, 0, 2], value=-1)
        sign = model.graph.signs(padded)
        # Tracing must know that the strings are longer than the window.
        wide = nn.functional.pad(padded, [0, model.window], value=-1)
        windows = model.windows(wide, sign, None)
        terms = model.terms(windows, spins=True)
        empty = terms.empty.index_select(1, windows.order.clamp(max=model.window))
        outputs = torch.stack([sign - terms.window[0], terms.rho[:, 0], terms.window[1], *empty])
        count: Any = self.count.item()
        rows = self.output + torch.arange(count)
        return (
            outputs.index_select(0, rows).index_select(1, torch.arange(strings.shape[0])).flatten()
        )


def trace(model: WindowModel | Transformer) -> torch.export.ExportedProgram:
    """Trace the model's `forward`, for strings [S, L] of any shape. This takes some ten seconds."""
    model = copy.deepcopy(model).cpu().eval().requires_grad_(False)
    tables = _tables(model)
    model.graph.__class__ = _TracedGraph
    model.graph.traced = True
    if isinstance(model, Transformer) and model.traces is not None:
        model.traces.__class__ = _TracedTraces
    if model.graph.few_pairings:
        model.graph.register_buffer("products", _products(model.graph), persistent=False)
    for name, table in tables.items():
        model.__class__ = _TabulatedModel
        model.register_buffer(name, table)
    whole = _LoopProgram(model) if isinstance(model, WindowModel) else _TransformerProgram(model)
    free = torch.export.Dim.DYNAMIC
    example = torch.zeros(5, 7, dtype=torch.long)
    program = torch.export.export(whole, (example,), dynamic_shapes=[(free, free)])
    for module in program.graph_module.modules():
        for node in getattr(getattr(module, "graph", None), "nodes", ()):
            node.meta.pop("stack_trace", None)  # it names the paths of this machine
    return program


def to_bytes(
    program: torch.export.ExportedProgram, model: WindowModel | Transformer, run: str
) -> bytes:
    """Return the saved program, with the weights of this model and the fingerprint of its `run`."""
    for name, value in (model.state_dict() | _tables(model)).items():
        program.state_dict[f"model.{name}"].data.copy_(value)
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"format": str(FORMAT), "run": run})
    return buffer.getvalue()
