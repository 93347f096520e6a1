"""The improved estimator s - c* h, with its errors, on anyone's samples."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..analysis import alerts
from ..analysis.alerts import Alert
from ..analysis.bins import Bins, pool
from ..analysis.estimates import estimates
from ..analysis.formulas import Quantity
from ..analysis.layout import SIGN
from ..analysis.monitor import TailMonitor
from ..analysis.tally import Tally, bin_count
from ..analysis.uncertainty import RESOLVED
from ..analysis.value import Estimate, with_error
from ..analysis.weighted import Controls, Weighted
from ..errors import SequenceError, ZeroMeanError
from ..models.autoregressive import all_control_variates
from ..runtime.device import pick_device
from ..runtime.precision import full_precision
from ..samplers.samples import Samples
from . import guards, stray
from .control import Control
from .data import Sequences
from .strings import Strings

FOLDS = 4  # of the chains. The coefficients of each come from all the others
CPU = torch.device("cpu")
NOTICEABLE = 1.2  # the factor by which a tail widens an error before it gets a warning
CHECKED = "The zero mean was checked on draws from q, and none of them had the weight zero."
UNCHECKED = (
    "The zero mean rests on your promise that q has no mass where W = 0. The control's mean agrees "
    "with zero, but that comparison cannot see a bias below the raw error. Give weigh= to check it."
)


@dataclass(frozen=True)
class Improved(Mapping[str, Estimate]):
    """The estimates by name: found["sign"] is <s>, and each other one is <O s> / <s>."""

    observables: dict[str, Estimate]
    warnings: list[Alert]
    notes: list[str]  # such as what the zero mean rests on
    samples: int

    def __getitem__(self, name: str) -> Estimate:
        return self.observables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.observables)

    def __len__(self) -> int:
        return len(self.observables)

    def __str__(self) -> str:
        lines = [
            f"{name} = {x}, raw {with_error(x.raw_mean, x.raw_error)}"
            + (f", gain {x.variance_reduction:.3g}" if x.variance_reduction else "")
            for name, x in self.items()
        ]
        lines += [f"note: {x}" for x in self.notes]
        return "\n".join(lines + [f"WARNING {x.code}: {x.message}" for x in self.warnings])


def cross_fitted(data: Sequences, log_ratio: Tensor | None) -> tuple[list[Tally], Tensor]:
    """Tally each fold of the chains, with coefficients c* that the other folds have fitted.

    Return the tallies, and the improved columns [S, Q]. With no `log_ratio` nothing is taken off.
    """
    columns = data.columns()
    improved = columns.clone()
    bins = min(data.chains, bin_count(columns.shape[1])) // FOLDS + 1

    def samples(rows: Tensor) -> Weighted:
        if log_ratio is None:
            return Weighted(columns[rows], Controls(columns[rows, :0], columns[rows, SIGN] * 0))
        return Weighted(columns[rows], Controls(*all_control_variates(log_ratio[rows])))

    tallies = []
    for fold in range(min(FOLDS, data.chains)):
        rows = data.chain % FOLDS == fold
        tally = Tally(bins, CPU, ("sign", *data.values))
        if log_ratio is not None:
            tally.calibrate(samples(~rows), "joint")
        index = data.chain[rows] // FOLDS % bins
        improved[rows] = tally.add(samples(rows), torch.zeros(1), index)
        tallies.append(tally)
    return tallies, improved


def improve(
    data: Sequences | Samples, control: Control | None = None, device: str = "auto"
) -> Improved:
    """Estimate <s>, and <O s> / <s> for each of the `values`, from fresh samples.

        found = improve(fresh_data, control)
        print(found["sign"], found.warnings)

    The errors are those of the jackknife over the chains, widened for what a heavy tail may hide.
    Without a `control` the estimates are plain. Whatever would break the control's zero mean raises
    a `UserError`. The `Samples` of `ncv_torch.sample` give "sign", "order_sign" and "energy".
    """
    data = _as_sequences(data, control)
    if control is None:
        bins = pool([x.result() for x in cross_fitted(data, None)[0]])
        found = _estimates(data, bins)
        return Improved(found, _warnings(bins, found), [], len(data))

    control.model.to(pick_device(device))
    generator = torch.Generator().manual_seed(control.seed)
    with full_precision(control.device):
        guards.check_fresh(control, data)
        guards.check_data(data, generator)
        guards.check_causal(control, data, generator)
        draws = stray.draw(control, data, generator)
        log_q = control.log_q(data)
    log_ratio = log_q - data.log_weight[:, None]
    # Multiplying by an estimate of Z turns q / |W| into q / p, whose mean is 1.
    log_ratio = log_ratio - log_ratio.flatten().logsumexp(0).clamp(min=-1e29)
    log_ratio = log_ratio + math.log(log_ratio.numel())
    tallies, improved = cross_fitted(data, log_ratio)
    bins = pool([x.result() for x in tallies])
    is_weighed = draws.log_weight is not None
    notes = [CHECKED if is_weighed else UNCHECKED]

    found = _estimates(data, bins)
    slopes = _slopes(data.quantities(), bins)  # [Q, estimates]
    score = stray.strayness(log_q, data.log_weight if is_weighed else None)
    taken_off = (improved - data.columns()) @ slopes / len(data)
    of_samples = stray.StrayTerms(score, taken_off, data.chain)
    of_draws = _terms_of(draws, tallies, slopes)
    allowances = stray.missed(of_draws, of_samples, is_weighed)
    if not is_weighed:
        allowances = allowances.maximum(stray.unmet(draws, of_draws, data, of_samples))
    allowances = allowances.hypot(_one_more_outlier((improved - improved.mean(0)) @ slopes))
    is_off_zero = any(x.code == "control_mean" for x in alerts.from_bins(bins, False))
    if is_off_zero and is_weighed:  # Then q is only too large where the chains seldom go.
        allowances = allowances + math.inf
    elif is_off_zero:
        raise ZeroMeanError(
            "The control's mean is not zero on these samples. Either q has mass on sequences of no "
            "weight or of hardly any, or log_weight is not the ln |W| that the chains sample, or "
            "the chains have not relaxed. Bar such sequences with allowed=, or train longer."
        )
    plain = _estimates(data, bins.without_controls())
    widened, warnings = _widened(found, plain, allowances.tolist())
    return Improved(widened, _warnings(bins, widened) + warnings, notes, len(data))


def _as_sequences(data: Sequences | Samples, control: Control | None) -> Sequences:
    description = control.layout.strings if control else None
    if isinstance(data, Samples) and control is None:
        return Strings(data)
    if isinstance(data, Samples) and description:
        return Strings.matching(data, description)
    if isinstance(data, Sequences) and not description:
        return data
    kind = "the Samples of ncv_torch.sample" if description else "Sequences"
    raise SequenceError(f"This estimate needs {kind}, and got {type(data).__name__}.")


def _estimates(data: Sequences, bins: Bins) -> dict[str, Estimate]:
    return {name: estimates(quantity, bins)[0] for name, quantity in data.quantities().items()}


def _slopes(quantities: Mapping[str, Quantity], bins: Bins) -> Tensor:
    """Return the derivative of each estimate by each column's mean, by a complex step."""
    tiny = 1e-30
    means = bins.mean("improved")
    moved = means + 1j * tiny * torch.eye(len(means), dtype=means.dtype)
    return torch.cat([x.formula(moved).imag / tiny for x in quantities.values()], 1).nan_to_num()


def _terms_of(draws: stray.Draws, tallies: list[Tally], slopes: Tensor) -> stray.StrayTerms:
    count = len(draws.log_q)
    controls = Controls(*all_control_variates(draws.log_q - draws.log_chance[:, None]))
    nothing = slopes.new_zeros(count, len(slopes))
    by_fold = [x.coefficients.improve(nothing, controls) for x in tallies if x.coefficients]
    values = torch.stack(by_fold).mean(0) @ slopes / count
    return stray.StrayTerms(
        stray.strayness(draws.log_q, draws.log_weight), values, torch.arange(count)
    )


def _one_more_outlier(deviations: Tensor) -> Tensor:
    """Return how far [estimates] the next outlier would move each mean, from deviations [S, ...].

    In a Pareto tail of the shape k, all that lies beyond the largest sample adds up to 1 / (1 - k)
    times that sample. For a light tail this is far below the error.
    """
    found = []
    for column in deviations.T:
        tail = TailMonitor(CPU)
        tail.add(column)
        seen = tail.summary()
        shape = min(max(seen["pareto_k"] or 0.0, 0.0), alerts.PARETO_LIMIT)
        found.append((seen["largest"] or 0.0) / (1 - shape) / len(column))
    return deviations.new_tensor(found)


def _widened(
    found: Mapping[str, Estimate], plain: Mapping[str, Estimate], allowances: list[float]
) -> tuple[dict[str, Estimate], list[Alert]]:
    """Add the allowances to the errors. The plain estimate replaces one that is then worse."""
    widened = dict(found)
    heavy = []
    for (name, value), allowance in zip(found.items(), allowances, strict=True):
        error = math.inf if value.error is None else math.hypot(value.error, allowance)
        if value.error:
            gain = (
                value.variance_reduction and value.variance_reduction * (value.error / error) ** 2
            )
            widened[name] = replace(value, error=error, variance_reduction=gain)
        is_worse = error > NOTICEABLE * (plain[name].error or math.inf)
        if is_worse:
            widened[name] = plain[name]
        if is_worse or error > NOTICEABLE * (value.error or math.inf):
            heavy.append(name)
    message = (
        f"The control has a heavy tail: q is too large on some sequences that are rarely or never "
        f"sampled. The errors of {', '.join(heavy)} are widened for that, at most to those with no "
        "control. Train longer and on more samples."
    )
    return widened, [Alert("heavy_tail", message)] if heavy else []


def _warnings(bins: Bins, found: Mapping[str, Estimate]) -> list[Alert]:
    warnings = []
    if bins.independent < alerts.FEWEST_BINS:
        message = (
            f"The errors rest on {len(bins.count)} chains, and are widened by Student's t. Run "
            f"{alerts.FEWEST_BINS} or more, or label long stretches of each as chains."
        )
        warnings.append(Alert("too_few_bins", message))
    if any(x.mean is None for x in found.values()):
        message = f"The sign is not {RESOLVED:g} errors above zero, so no ratio is reported."
        warnings.append(Alert("sign_unresolved", f"{message} Draw more samples."))
    return warnings
