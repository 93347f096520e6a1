"""The refusals that protect the zero mean.

<h> = (sum q+ - sum q-) / Z vanishes only if both q add up to one over the sequences that the chains
can reach. That fails if the network or the mask sees ahead, or if q has mass where W = 0.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..errors import SequenceError, ZeroMeanError
from .control import Control
from .data import Sequences
from .overlap import reused_share

PROBED_SEQUENCES = 64
PROBED_STEPS = 128  # A longer sequence has so many of its steps tested, evenly spread.
ROUNDING = 1e-5  # of a logit in single precision, and of a log weight that was computed twice


def _probes(data: Sequences, generator: torch.Generator) -> Tensor:
    return data.tokens[torch.randint(len(data), (PROBED_SEQUENCES,), generator=generator)]


def _first_step_that_sees_ahead(
    function: Callable[[Tensor], Tensor], data: Sequences, generator: torch.Generator
) -> int | None:
    """Change the tokens from each step on, and compare the outputs up to and at that step."""
    tokens = _probes(data, generator)
    usual = function(tokens).double()
    tolerance = ROUNDING * float(usual.nan_to_num(0, 0, 0).abs().max())
    for step in torch.linspace(0, data.length - 1, PROBED_STEPS).round().long().unique().tolist():
        changed = tokens.clone()
        changed[:, step:].random_(data.vocabulary, generator=generator)
        same = torch.isclose(function(changed).double(), usual, rtol=0, atol=tolerance)
        if not same[:, : step + 1].all():
            return int((~same).transpose(0, 1).flatten(1).any(1).nonzero()[0])
    return None


def check_shape(network: nn.Module, data: Sequences, device: torch.device) -> None:
    """Refuse a user's network whose output is not the logits of q+ and q-."""
    tokens = data.tokens[:2].to(device)
    logits = network(tokens)
    wanted = [*tokens.shape, 2, data.vocabulary]
    found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
    if found != wanted:
        raise SequenceError(
            f"The network gives {found} for tokens of the shape {list(tokens.shape)}. It must give "
            f"the logits of q+ and q-, as {wanted}."
        )


@torch.no_grad()
def check_causal(control: Control, data: Sequences, generator: torch.Generator) -> None:
    """Refuse a network whose logits depend on anything but the earlier tokens of their sequence."""

    def logits(tokens: Tensor) -> Tensor:
        return control.model.logits(tokens.to(control.device)).cpu()

    control.model.eval()
    tokens = _probes(data, generator)
    usual = logits(tokens)
    if not usual.isfinite().all():
        raise SequenceError(
            "The network gives logits that are NaN or infinite. Use allowed= to mask."
        )
    others_changed = torch.cat([tokens[:8], _probes(data, generator)[8:]])
    if (logits(others_changed)[:8] - usual[:8]).abs().max() > ROUNDING * usual.abs().max():
        raise ZeroMeanError(
            "The network's logits for a sequence change with the rest of its batch, or from call "
            "to call, so q is not normalized. Dropout and batch statistics must rest in eval()."
        )
    if (step := _first_step_that_sees_ahead(logits, data, generator)) is not None:
        raise ZeroMeanError(
            f"The network sees ahead: its logits at step {step} change with the token at that step "
            "or a later one, so q is not normalized. Shift its input by one step."
        )


def check_data(data: Sequences, generator: torch.Generator) -> None:
    """Refuse a mask or weights that contradict the samples."""
    if data.allowed is not None:
        if (step := _first_step_that_sees_ahead(data.mask, data, generator)) is not None:
            raise ZeroMeanError(
                f"allowed sees ahead: its mask at step {step} changes with the token at that step "
                "or a later one, so q is not normalized."
            )
        for tokens in data.tokens.split(1 << 12):
            is_allowed = data.mask(tokens)[:, :, 0].gather(2, tokens[..., None]).all(1)[:, 0]
            if not is_allowed.all():
                raise SequenceError(f"allowed bars the sample {tokens[~is_allowed][0].tolist()}.")
    if data.weigh is not None:
        rows = torch.randint(len(data), (4 * PROBED_SEQUENCES,), generator=generator)
        weighed = data.log_weight_of(data.tokens[rows])
        assert weighed is not None
        apart = weighed - data.log_weight[rows]
        if not apart.max() - apart.min() <= 100 * ROUNDING * (1 + data.log_weight.std()):
            raise ZeroMeanError(
                "weigh(tokens) and log_weight differ by more than a constant. Both must be ln |W|."
            )


def check_support(tokens: Tensor, log_weight: Tensor | None) -> None:
    """Refuse sequences that q has drawn, if some have no weight."""
    if log_weight is not None and (is_void := log_weight.isneginf()).any():
        raise ZeroMeanError(
            f"q has mass on sequences of no weight, such as {tokens[is_void][0].tolist()}, so the "
            "control's mean is not zero. A conserved quantity is the usual cause. Bar them with "
            "allowed=."
        )


def check_fresh(control: Control, data: Sequences) -> None:
    """Refuse samples of another kind than the training's, and those of the training itself."""
    layout = control.layout
    if (data.length, data.vocabulary) != (layout.length, layout.vocabulary):
        raise SequenceError(
            f"The control is for {layout.length} steps and a vocabulary of {layout.vocabulary}, "
            f"but these samples have {data.length} and {data.vocabulary}."
        )
    if layout.is_masked and data.allowed is None:
        raise ZeroMeanError(
            "The control was trained with allowed=, and without it q has mass on sequences of no "
            "weight. Give these samples the same function."
        )
    if share := reused_share(data, control.training):
        raise ZeroMeanError(
            f"About {share:.0%} of these are the training samples. The network has adapted to "
            "them, so its control has no zero mean there. Draw fresh ones, with another seed."
        )
