"""The samples of a user's own Monte Carlo."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..analysis.formulas import Quantity
from ..analysis.layout import SIGN
from ..analysis.uncertainty import sign_of
from ..errors import SequenceError
from ..models.autoregressive import sector_targets

OfTokens = Callable[[Tensor], Any]  # It returns an array of NumPy's or of PyTorch's.


def as_tensor(array: Any, name: str) -> Tensor:
    """Return a real array as a tensor on the CPU, which shares no memory with it."""
    try:
        values = array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"it holds {values.dtype}")
    except (TypeError, ValueError) as error:
        raise SequenceError(f"{name} must be an array of real numbers: {error}.") from error
    kind = {"b": bool, "f": np.float64}.get(values.dtype.kind, np.int64)
    return torch.from_numpy(np.array(values, dtype=kind, order="C"))


def _column(array: Any, name: str, count: int) -> Tensor:
    values = as_tensor(array, name)
    if values.shape != (count,):
        raise SequenceError(
            f"{name} has the shape {list(values.shape)}, but there are {count} sequences. Give "
            "one number for each."
        )
    if not values.isfinite().all():
        first = int((~values.isfinite()).nonzero()[0])
        raise SequenceError(
            f"{name} is {float(values[first])} at sample {first}. It must be finite."
        )
    return values


def _tokens(array: Any, vocabulary: int) -> Tensor:
    tokens = as_tensor(array, "tokens")
    if tokens.dim() != 2 or not tokens.numel():
        raise SequenceError(
            f"tokens has the shape {list(tokens.shape)}. It must be [samples, steps]."
        )
    is_wrong = (tokens != tokens.long()) | (tokens.long() < 0) | (tokens.long() >= vocabulary)
    if is_wrong.any():
        sample, step = is_wrong.nonzero()[0].tolist()
        raise SequenceError(
            f"tokens has {float(tokens[sample, step]):g} at sample {sample}, step {step}. With a "
            f"vocabulary of {vocabulary}, each must be a whole number from 0 to {vocabulary - 1}."
        )
    return tokens.long()


class Sequences:
    """S sequences x that a Monte Carlo drew with the probability |W(x)| / sum |W|.

        data = Sequences(tokens, sign, log_weight, chain, vocabulary=8, values={"double": d})

    tokens      [S, L], whole numbers below `vocabulary`. They must determine W.
    sign        [S], that of W. If you have summed some variables exactly, it is sum W / sum |W|
                over them, and |W| stands for that sum |W|.
    log_weight  [S], ln |W|, up to any constant.
    chain       [S], a label for each Markov chain. Different chains must be independent.
    values      The observables O [S] by their names. Each gets an estimate of <O s> / <s>.
    allowed     A function from tokens [S, L] to a mask [S, L, V] of the tokens that may stand at
                each step, given the earlier ones. Without it, you promise that every sequence of
                length L has a weight other than zero, and that your chains can reach it.
    weigh       A function from tokens [S, L] to ln |W| [S], which is -inf where W = 0. With it,
                that promise is checked, and so are the weights that are merely tiny.

    Arrays are NumPy's or PyTorch's. Both functions are called with a tensor on the CPU.
    """

    def __init__(
        self,
        tokens: Any,
        sign: Any,
        log_weight: Any,
        chain: Any,
        vocabulary: int,
        values: Mapping[str, Any] | None = None,
        allowed: OfTokens | None = None,
        weigh: OfTokens | None = None,
    ) -> None:
        self.vocabulary = operator.index(vocabulary)
        self.tokens = _tokens(tokens, self.vocabulary)
        count = len(self.tokens)
        self.sign = _column(sign, "sign", count).double()
        self.log_weight = _column(log_weight, "log_weight", count).double()
        self.chain = _column(chain, "chain", count).unique(return_inverse=True)[1]
        self.values = {
            str(name): _column(x, f"values[{name!r}]", count).double()
            for name, x in (values or {}).items()
        }
        self.allowed = allowed
        self.weigh = weigh
        if self.sign.abs().max() > 1 + 1e-9:
            raise SequenceError("sign must lie from -1 to 1. Give the sign of W, and not W itself.")
        if "sign" in self.values:
            raise SequenceError("The name 'sign' stands for <s>. Give that observable another.")
        if self.chains < 2:
            raise SequenceError(
                "All samples are of a single chain, which can give no error bar. Run several, or "
                "label stretches that are far longer than the autocorrelation time as chains."
            )

    def __len__(self) -> int:
        return len(self.tokens)

    @property
    def chains(self) -> int:
        return int(self.chain.max()) + 1

    @property
    def length(self) -> int:
        return self.tokens.shape[1]

    def mask(self, tokens: Tensor) -> Tensor:
        """Return the tokens that q+ and q- may give at each step, as [S, L, 2, V]."""
        shape = (*tokens.shape, self.vocabulary)
        if self.allowed is None:
            mask = torch.ones((), dtype=torch.bool, device=tokens.device).expand(shape)
        else:
            mask = as_tensor(self.allowed(tokens.cpu()), "allowed(tokens)").bool()
        if mask.shape != shape:
            raise SequenceError(
                f"allowed(tokens) has the shape {list(mask.shape)}, and must have {list(shape)}."
            )
        return mask.to(tokens.device)[:, :, None].expand(-1, -1, 2, -1)

    def log_weight_of(self, tokens: Tensor) -> Tensor | None:
        """Return ln |W| [S] of any sequences, if the user has told us how."""
        if self.weigh is None:
            return None
        found = as_tensor(self.weigh(tokens.cpu()), "weigh(tokens)").double()
        if found.shape != (len(tokens),) or found.isnan().any() or found.isposinf().any():
            raise SequenceError(
                "weigh(tokens) must give ln |W| for each sequence: a finite number, or -inf."
            )
        return found

    def for_training(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """Return the tokens of some samples, or others that have the same W and values."""
        return self.tokens[rows]

    def columns(self) -> Tensor:
        """Return s and each O s, as [S, 1 + observables]."""
        return torch.stack([self.sign, *(x * self.sign for x in self.values.values())], 1)

    def targets(self) -> Tensor:
        """Return what each sample counts in the loss of each distribution, as [S, D]."""
        numerators = self.columns()[:, 1:]
        of_sign = sector_targets(self.sign, torch.ones_like(self.sign))
        of_values = sector_targets(numerators.sign(), numerators.abs())
        return torch.cat([of_sign, of_values.flatten(1)], 1)

    def quantities(self) -> dict[str, Quantity]:
        """Return what is estimated, as formulas of the columns' means."""

        def ratio(column: int) -> Callable[[Tensor], Tensor]:
            return lambda means: means[..., [column]] / means[..., [SIGN]]

        found = {"sign": Quantity(sign_of, event=2.0, is_ratio=False)}
        sizes = self.columns().abs().mean(0).tolist()
        for column, name in enumerate(self.values, 1):
            found[name] = Quantity(ratio(column), event=2 * sizes[column])
        return found
