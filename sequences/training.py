"""The training of q+ and q- on anyone's samples (the paper's section IV B)."""

import copy
import math
import time
from numbers import Real
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor, nn

from ..analysis import coefficients
from ..analysis.weighted import Controls
from ..errors import SequenceError, SettingError, StorageError
from ..models.autoregressive import all_control_variates, matching_loss
from ..models.config import Recipe
from ..runtime.device import pick_device
from ..runtime.precision import full_precision
from ..samplers.samples import Samples
from ..samplers.streams import new_seed
from ..storage import files
from ..training.board import Board
from ..training.learner import Descent
from . import guards, stray
from .control import FILE, SCRIPT, Control, Layout, log, make_distributions
from .data import Sequences
from .overlap import fingerprint_of
from .strings import Strings

DEFAULT_MINUTES = 1.0
RECIPE = Recipe(batch=256, learning_rate=1e-2, alpha=0.9)
HELD_OUT = 10  # One chain in so many judges the training, and takes no part in it.
HELD_OUT_TOKENS = 1 << 15  # at most, so that the validations take a small part of a minute
VALIDATIONS = 10
LOG_STEPS = 50
TAIL_SAMPLES = 2048
TAIL_SHARES = (0.1, 0.03, 0.01, 1e-3, 1e-4)  # of the strings, which may end in either parity
BATCH_TOKENS = 4096  # in a batch by default, which on a CPU balances the steps and their noise


def train_control(
    data: Sequences | Samples,
    minutes: float | None = None,
    seed: int | None = None,
    *,
    steps: int | None = None,
    network: nn.Module | None = None,
    width: int | None = None,
    layers: int | None = None,
    batch: int | None = None,
    learning_rate: float = RECIPE.learning_rate,
    device: str = "auto",
    out: str | PathLike[str] | None = None,
) -> Control:
    """Train q+ and q- for the sign, and a pair of numerator models for each of the `values`.

        control = train_control(data, minutes=1, seed=1)

    It trains for so many `minutes`, or for so many `steps`, which a `seed` repeats exactly.
    `network` is a module from tokens [S, L] to the logits [S, L, 2, V] of q+ and q-, whose step t
    depends only on the tokens before t. Each pair trains a copy of it. The default is the paper's
    transformer, of this `width` and so many `layers`. The folder `out` gets TensorBoard's log, the
    control and its TorchScript. Whatever would break the zero mean raises a `UserError`.
    """
    started = time.monotonic()
    sizes = {"minutes": minutes, "steps": steps, "width": width, "layers": layers, "batch": batch}
    _check_settings(sizes | {"learning_rate": learning_rate}, network)
    data = Strings(data) if isinstance(data, Samples) else data
    if not isinstance(data, Sequences):
        raise SequenceError(f"A training needs Sequences or Samples, not {type(data).__name__}.")
    if out is not None:
        files.check_writable(Path(out) / FILE)
    seed = new_seed() if seed is None else seed
    layout = Layout(
        data.vocabulary,
        data.length,
        list(data.values),
        data.allowed is not None,
        network is not None,
        width,
        layers,
        data.description() if isinstance(data, Strings) else None,
    )
    place = pick_device(device)
    generator = torch.Generator().manual_seed(seed)
    with full_precision(place), torch.random.fork_rng([place] if place.type == "cuda" else []):
        torch.manual_seed(seed)
        model = make_distributions(layout, network).to(place)
        control = Control(model, layout, fingerprint_of(data), seed)
        if network is not None:
            guards.check_shape(copy.deepcopy(network).to(place), data, place)
        _check_at_random_weights(control, data, generator)
        batch = batch or min(max(BATCH_TOKENS // data.length, 64), RECIPE.batch)
        recipe = Recipe(int(batch), learning_rate, muon=network is None, alpha=RECIPE.alpha)
        deadline = math.inf if steps else started + 60 * (minutes or DEFAULT_MINUTES)
        with Board(Path(out or ""), out is not None, 0) as board:
            Training(control, data, recipe, generator, board).run(steps, deadline)
        if isinstance(data, Strings) and network is not None:
            _choose_free_ending(control, data, generator)
        guards.check_causal(control, data, generator)
    control.seconds = time.monotonic() - started
    if out is not None:
        control.save(Path(out) / FILE)
        try:
            control.export(Path(out) / SCRIPT)
        except StorageError as error:
            log.warning("%s So there is no %s.", error, SCRIPT)
    return control


def _check_settings(sizes: dict[str, float | None], network: nn.Module | None) -> None:
    for name, value in sizes.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
            raise SettingError(f"{name} must be a positive number, not {value!r}.")
    if sizes["minutes"] and sizes["steps"]:
        raise SettingError("minutes and steps exclude each other. Give one of them.")
    if network is None:
        return
    if not isinstance(network, nn.Module) or not list(network.parameters()):
        raise SettingError("network must be a torch.nn.Module with weights to train.")
    if sizes["width"] or sizes["layers"]:
        raise SettingError("width and layers are for the default transformer. Leave them out.")


def _check_at_random_weights(control: Control, data: Sequences, generator: torch.Generator) -> None:
    """Refuse at once what would fail later. A layer that starts at zero could hide a fault."""
    shaken = copy.copy(control)
    shaken.model = copy.deepcopy(control.model)
    for weights in shaken.model.parameters():
        weights.data += 0.02 * torch.randn_like(weights)
    guards.check_data(data, generator)
    guards.check_causal(shaken, data, generator)
    if data.allowed or data.weigh:
        stray.draw(shaken, data, generator, stray.FEWEST_DRAWS)


def _choose_free_ending(control: Control, data: Strings, generator: torch.Generator) -> None:
    """Set the `free_from` of `WithLengths` that leaves the sign the least variance.

    The longest strings decide that, so each length gets as many samples, and they are reweighted.
    """
    order = data.samples.order
    chance = order.bincount()[order].double()
    rows = torch.multinomial(1 / chance, TAIL_SAMPLES, True, generator=generator)
    share = chance[rows] / chance[rows].sum()
    centred = data.sign[rows] - data.sign.mean()

    def set_to(step: int) -> None:
        assert control.layout.strings is not None
        data.free_from = control.layout.strings["free_from"] = step
        for network in control.model.networks:
            network.get_buffer("free_from").fill_(step)

    def variance(step: int) -> float:
        set_to(step)
        log_ratio = control.log_q(data, data.tokens[rows])[:, :2] - data.log_weight[rows, None]
        h = (log_ratio - log_ratio.max()).exp().diff()[:, 0]
        return -float((share @ (h * centred)) ** 2 / (share @ h**2).clamp(min=1e-300))

    ranks = [math.ceil((1 - x) * len(order)) for x in TAIL_SHARES]
    set_to(min({int(order.kthvalue(k).values) for k in ranks}, key=variance))


class Training:
    """A training, which leaves the control with the weights that did best on the
    held-out chains.
    """

    def __init__(
        self,
        control: Control,
        data: Sequences,
        recipe: Recipe,
        generator: torch.Generator,
        board: Board,
    ) -> None:
        self.control = control
        self.data = data
        self.recipe = recipe
        self.generator = generator
        self.board = board
        self.descent = Descent(control.model, list(control.model.networks), recipe)
        self.targets = data.targets()
        is_held_out = data.chain % HELD_OUT == 0
        self.rows = (~is_held_out).nonzero()[:, 0]
        held_out = is_held_out.nonzero()[:, 0]
        most = max(HELD_OUT_TOKENS // data.length, 512)
        self.held_out = held_out[torch.randperm(len(held_out), generator=generator)[:most]]
        self.least_loss = math.inf
        self.best_weights = copy.deepcopy(control.model.state_dict())

    def run(self, steps: int | None, deadline: float) -> None:
        control = self.control
        begun = time.monotonic()
        self.validate()
        deadline -= 2 * (time.monotonic() - begun)  # for the last validation and the guards
        progress = 0.0
        validations = 1
        while progress < 1:
            loss = self.step(progress)
            control.steps += 1
            if control.steps % LOG_STEPS == 1:
                self.board.step(control.steps, {"total": loss}, self.recipe.batch, None)
            by_clock = (time.monotonic() - begun) / max(deadline - begun, 1e-9)
            progress = control.steps / steps if steps else by_clock
            if progress >= min(validations / VALIDATIONS, 1):
                validations = int(progress * VALIDATIONS) + 1
                self.validate()
        control.model.load_state_dict(self.best_weights)

    def _loss(self, log_q: Tensor, rows: Tensor, alpha: float) -> Tensor:
        log_ratio = log_q.detach() - self.data.log_weight[rows, None].to(log_q.device)
        is_possible = log_q.isfinite()
        share = self.targets[rows].to(log_q.device) * is_possible
        has_target = share.sum(0) > 0  # A sector may have no sample in this batch.
        log_ratio = log_ratio.masked_fill(~has_target, -math.inf)
        share = share / share.sum(0).clamp(min=1e-300)
        return matching_loss(log_q.where(is_possible, 0.0), share, log_ratio, alpha)

    def step(self, progress: float) -> Tensor:
        model = self.control.model.train()
        rows = self.rows[
            torch.randint(len(self.rows), (self.recipe.batch,), generator=self.generator)
        ]
        tokens = self.data.for_training(rows, self.generator).to(self.control.device)
        log_q = model(tokens, self.data.mask(tokens))
        loss = self._loss(log_q, rows, self.recipe.alpha * min(1.0, 10 * progress))
        self.descent.descend(loss, progress)
        return loss.detach()

    def validate(self) -> None:
        """Keep the weights if they leave the least variance so far, in the geometric mean."""
        data = self.data
        rows = self.held_out
        log_q = self.control.log_q(data, data.tokens[rows])
        log_ratio = log_q - data.log_weight[rows, None]
        controls = Controls(*all_control_variates(log_ratio))
        columns = data.columns()[rows]
        left = coefficients.calibrate(columns, controls).improve(columns, controls)
        shares = (left.var(0, correction=0) + 1e-30) / (columns.var(0, correction=0) + 1e-30)
        loss = float(shares.log().mean())
        likelihood = float(self._loss(log_q, rows, 0.0))
        self.board.validation(self.control.steps, 1 / float(shares[0]), likelihood, log_ratio[:, 0])
        if loss <= self.least_loss:
            self.least_loss = loss
            self.best_weights = copy.deepcopy(self.control.model.state_dict())
            self.control.validation_gain = 1 / float(shares[0])
