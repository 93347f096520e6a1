"""A trained control variate, and its files."""

import copy
import io
import logging
import warnings
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import SequenceError, StorageError
from ..models import torchscript
from ..models.autoregressive import masked_log_softmax, sequence_log_q
from ..models.transformer.plain import PlainTransformer
from ..storage import files
from .data import Sequences
from .overlap import Fingerprint
from .strings import StringTransformer, WithLengths

log = logging.getLogger("ncv_torch")
FORMAT = 1
FILE = "control.pt"  # in the folder of a training
SCRIPT = "control.torchscript.pt"
# The default transformer has this size, so that it trains in seconds on a CPU.
WIDTH = 32
LAYERS = 2
CHUNK_TOKENS = 1 << 14  # that are evaluated at a time on a CPU, to stay in its cache
GPU_CHUNKS = 64  # of those, at a time on a GPU


@dataclass(frozen=True)
class Layout:
    """What the sequences of a control are like, and how its networks were made."""

    vocabulary: int
    length: int
    names: list[str]  # of the observables that have numerator models
    is_masked: bool
    is_users: bool  # whether the network is the user's
    width: int | None = None
    layers: int | None = None
    strings: dict[str, Any] | None = None  # the description of operator strings

    @property
    def distributions(self) -> int:
        return 2 * (1 + len(self.names))


class Distributions(nn.Module):
    """The normalized q of some networks, whose logits stand side by side."""

    def __init__(self, networks: list[nn.Module]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)

    def forward(self, tokens: Tensor, allowed: Tensor | None = None) -> Tensor:
        """Return log q [S, D] of tokens [S, L], under a mask [S, L, V] or [S, L, 2, V]."""
        return sequence_log_q(self.log_next(tokens, allowed), tokens)

    def log_next(self, tokens: Tensor, allowed: Tensor | None) -> Tensor:
        """Return log q of each token at each step, as [S, L, D, V]."""
        logits = self.logits(tokens)
        if allowed is None:
            return logits.double().log_softmax(3)
        allowed = allowed.reshape(tokens.shape[0], tokens.shape[1], -1, logits.shape[3])
        return masked_log_softmax(
            logits, allowed.repeat(1, 1, logits.shape[2] // allowed.shape[2], 1), 3
        )

    def logits(self, tokens: Tensor) -> Tensor:
        return torch.cat([network(tokens) for network in self.networks], 2)


def make_distributions(layout: Layout, network: nn.Module | None) -> Distributions:
    """Build the default transformer, or copy the user's `network` for the sign and each value."""
    if network is not None:
        network = WithLengths(network, layout.strings) if layout.strings else network
        return Distributions([copy.deepcopy(network) for _ in range(layout.distributions // 2)])
    if layout.strings:
        return Distributions([StringTransformer(layout.strings, layout.width, layout.layers)])
    sizes = (layout.distributions, layout.width or WIDTH, layout.layers or LAYERS)
    return Distributions([PlainTransformer(layout.vocabulary, layout.length, *sizes)])


@dataclass(eq=False)
class Control:
    """The networks of a control variate. `train_control` makes one, and `improve` uses it."""

    model: Distributions = field(repr=False)
    layout: Layout
    training: Fingerprint = field(repr=False)
    seed: int
    steps: int = 0
    seconds: float = 0.0
    validation_gain: float | None = None  # of the sign, on chains that were held out

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def chunks(self, tokens: Tensor) -> list[Tensor]:
        """Cut sequences into pieces that are evaluated at once."""
        most = CHUNK_TOKENS * (1 if self.device.type == "cpu" else GPU_CHUNKS)
        return list(tokens.split(max(most // self.layout.length, 1)))

    @torch.no_grad()
    def log_q(self, data: Sequences, tokens: Tensor | None = None) -> Tensor:
        """Return log q [S, D] of the samples of `data`, or of other `tokens` under its mask."""
        self.model.eval()
        parts = [x.to(self.device) for x in self.chunks(data.tokens if tokens is None else tokens)]
        found = torch.cat([self.model(x, data.mask(x)) for x in parts]).cpu()
        if found.isnan().any():
            raise SequenceError(
                "The network gives NaN. Check it, or train at a lower learning_rate."
            )
        return found

    def export(self, path: str | PathLike[str]) -> None:
        """Write TorchScript that maps tokens [S, L], and any mask [S, L, V], to log q [S, D]."""
        files.write_bytes(Path(path), self._script())

    def _script(self) -> bytes:
        if not torchscript.available():
            raise StorageError(f"PyTorch {torch.__version__} cannot write TorchScript.")
        networks = [copy.deepcopy(x).cpu().eval() for x in self.model.networks]
        compiled = [_compiled(x, self.layout) for x in networks]
        return torchscript.to_bytes(torchscript.script(Distributions(compiled)), "control")

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `load_control`. A user's network is kept as TorchScript too."""
        stored = {
            "format": FORMAT,
            "layout": asdict(self.layout),
            "training": self.training._asdict(),
            "figures": [self.seed, self.steps, self.seconds, self.validation_gain],
            "weights": {name: x.cpu() for name, x in self.model.state_dict().items()},
        }
        if self.layout.is_users:
            try:
                stored["script"] = torch.frombuffer(bytearray(self._script()), dtype=torch.uint8)
            except StorageError as error:
                log.warning("%s So load_control will need network=.", error)
        files.write_tensors(Path(path), stored)


def _compiled(network: nn.Module, layout: Layout) -> Any:
    """Compile a network, or else trace it. Either must give its logits on another batch too."""
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(layout.vocabulary, (16, layout.length), generator=generator)
    cause = ""
    for compile_it in (torch.jit.script, lambda x: torch.jit.trace(x, tokens[:5])):
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                found = compile_it(network)
                torch.testing.assert_close(found(tokens), network(tokens), atol=1e-4, rtol=1e-4)
            return found
        except Exception as error:  # The compiler raises many classes.
            cause = str(error).strip().partition("\n")[0]
    raise StorageError(f"The network cannot be written as TorchScript: {cause}")


def load_control(path: str | PathLike[str], network: nn.Module | None = None) -> Control:
    """Open what `Control.save` wrote, or the `out` folder of a training.

    A user's own network is code. Give a new one as `network`, and only its weights are read.
    Without that its stored TorchScript is run, so open only files that you trust.
    """
    path = Path(path) / FILE if Path(path).is_dir() else Path(path)
    stored = files.read_tensors(path, FORMAT)
    with files.reading(path), torch.random.fork_rng([]):
        layout = Layout(**stored["layout"])
        if layout.is_users and network is None:
            if "script" not in stored or not torchscript.available():
                raise StorageError(f"{path} is of your own network. Give a new one as network=.")
            script = torchscript.from_bytes(io.BytesIO(stored["script"].numpy().tobytes()))
            model = Distributions(list(script.networks.children()))
        else:
            model = make_distributions(layout, network)
            try:
                model.load_state_dict(stored["weights"])
            except RuntimeError as error:
                raise StorageError(f"The weights in {path} do not fit this network.") from error
        return Control(model, layout, Fingerprint(**stored["training"]), *stored["figures"])
