"""Warnings that an error bar may mislead."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import counted
from .bins import Bins
from .layout import SIGN
from .uncertainty import RESOLVED, resolved, sign_of, spread

FEWEST_BINS = 20
FEWEST_NEGATIVE = 20
SURPRISE = 5.0  # errors; a healthy run exceeds it about once in a million
PARETO_LIMIT = 0.7
SHARE_LIMIT = 0.2
# Parallel tempering is laid out for exchange rates near 50%. Below this one, the cold chain hardly
# hears of the hot ones, and may keep the magnetization that it started with.
LOWEST_EXCHANGE_RATE = 0.02
DROPS_CONTROLS = ("control_mean", "heavy_tail")
WITHHOLDS_ALL = ("broken_ladder", "chains_stuck")
DROPPED = "So the controls are dropped, and the results are those without them."
FEW_BINS = 40  # over their number, this is added to SURPRISE for the tails of Student's t
MIXED = 1.2  # the usual limit of R-hat, 1.1, squared


@dataclass(frozen=True)
class Alert:
    code: str
    message: str


INTERRUPTED = Alert(
    "interrupted", "The run was stopped early. These are its results so far; go on with --resume."
)


def from_bins(bins: Bins, frustrated: bool) -> list[Alert]:
    """Return what the bins show by themselves, so that a merge can judge it anew."""
    found = []
    count = bins.count
    samples = float(bins.count.sum())
    if bins.independent < FEWEST_BINS:
        found.append(
            Alert(
                "too_few_bins",
                f"The error rests on {counted(round(bins.independent), 'bin')}, and needs "
                f"{FEWEST_BINS} to be "
                "reliable. Use more --chains and --samples, or longer sample files.",
            )
        )
    if frustrated and "raw" in bins.sums:
        negative = round((samples - float(bins.sums["raw"][:, SIGN].sum())) / 2)
        if negative < FEWEST_NEGATIVE:
            found.append(
                Alert(
                    "rare_sign",
                    f"Only {counted(negative, 'sample was', 'samples were')} negative, so the "
                    "errors allow for some that were missed. "
                    f"{FEWEST_NEGATIVE // max(negative, 1) + 1} times the --samples would measure "
                    "them.",
                )
            )
    if len(count) > 1 and "controls" in bins.sums:
        means = spread(lambda x: x, bins, "controls")
        distances = (means.jackknife.mean / means.error).nan_to_num(0.0, 1e9, 1e9).abs()
        if (distances > SURPRISE + FEW_BINS / len(count)).any():
            found.append(
                Alert(
                    "control_mean",
                    f"A control variate's mean is {float(distances.max()):.3g} errors from zero. "
                    f"{DROPPED} Use a longer --warm-up, or train longer.",
                )
            )
    return found


def unresolved(
    bins: Bins, hotter: Sequence[tuple[float, float]], beta: float, other: str
) -> list[Alert]:
    """Return the alert for a sign that is not resolved.

    `hotter` has the resolved signs at smaller betas, in order. `other` is what else may help.
    """
    signs = [spread(sign_of, bins, kind) for kind in ("improved", "energy") if kind in bins.sums]
    if all(map(resolved, signs)):
        return []
    samples = float(bins.count.sum())
    mean = float(signs[0].jackknife.mean)
    error = float(signs[0].error)
    if len(bins.count) < 2:
        return [
            Alert(
                "sign_unresolved",
                "One bin gives the sign no error, so no ratio is reported. Use more --samples.",
            )
        ]
    bound = max(mean, 0) + 3 * error

    def needed(sign: float) -> str:
        return f"{samples * max((1.5 * RESOLVED * error / max(sign, 1e-140)) ** 2, 2):.1e}"

    if mean > 3 * error:
        need = f"Resolving it takes about {needed(mean)} samples."
    elif len(hotter) >= 2:  # ln s is concave in beta, so the straight line is too high
        (beta_0, sign_0), (beta_1, sign_1) = hotter[-2:]
        trend = sign_1 * min(sign_1 / sign_0, 1) ** ((beta - beta_1) / (beta_1 - beta_0))
        need = (
            f"By its trend at higher temperatures it is at most {min(trend, bound):.1e}, "
            f"which takes at least {needed(min(trend, bound))} samples."
        )
    else:
        need = "How many samples it needs is unknown: add two higher temperatures to see its trend."
    message = (
        f"The sign is not {RESOLVED:g} errors above zero, so no ratio is reported. "
        f"It is below {bound:.1e}. {need} {other}"
    )
    return [Alert("sign_unresolved", message)]


def from_diagnostics(seen: dict[str, Any], sign_error: float | None) -> list[Alert]:
    """Return what the monitors saw while the samples were drawn."""
    if seen.get("stuck"):
        message = (
            "The chains still remembered their start after the longest warm-up, as when domains "
            "of an ordered phase last. Every number is withheld. Use a higher temperature, or "
            "--method lanczos on a smaller cluster."
        )
        return [Alert("chains_stuck", message)]
    found = []
    drifts = {name: abs(z or 0) for name, z in seen.get("drift", {}).items()}
    drifting = [name for name, z in drifts.items() if z > SURPRISE]
    if drifting or not seen.get("relaxed", True):
        cause = f"The {drifting[0]} drifts during the run" if drifting else "The warm-up was short"
        found.append(
            Alert(
                "not_relaxed", f"{cause}, so the start may bias the result. Use a longer --warm-up."
            )
        )
    # Short chains that mix still have R-hat above 1, by about their relaxation over their length.
    excess = 6 * seen.get("relaxation", 0.0) / seen.get("half_length", 1)
    worst = max((value or 1.0 for value in seen.get("r_hat", {}).values()), default=1.0)
    if seen.get("half_length", 0) >= 8 and worst**2 > MIXED + excess:
        found.append(
            Alert(
                "chains_disagree",
                f"The chains disagree (split R-hat {worst:.2f}). "
                "Use fewer --chains, so that each runs longer, and a longer --warm-up.",
            )
        )
    if seen.get("reached_cutoff"):
        found.append(
            Alert(
                "cutoff_reached",
                f"A string filled all {seen['cutoff']} slots, so longer strings are missing. "
                "Use a longer --warm-up, in which the cutoff grows, or a larger --cutoff.",
            )
        )
    if (lowest := min(seen.get("exchange_rates") or [1.0])) < LOWEST_EXCHANGE_RATE:
        found.append(
            Alert(
                "broken_ladder",
                f"Two neighbouring temperatures of the parallel tempering exchanged {lowest:.2%} "
                "of their strings, so every number is withheld. Use a higher temperature, a weaker "
                "field, or --method auto.",
            )
        )
    if seen.get("truncated"):
        found.append(
            Alert(
                "truncated_file",
                f"{seen['file']} ends in mid-record, and its whole records were used. "
                "If its sampler is still running, estimate again when it has ended.",
            )
        )
    # A steep tail alone is common and harmless: it must also reach past the plain sign's range.
    limits = {"pareto_k": PARETO_LIMIT, "largest": 1.0, "largest_share": SHARE_LIMIT}
    if all((seen.get(name) or 0) > limit for name, limit in limits.items()):
        found.append(
            Alert(
                "heavy_tail",
                f"The control variate has a heavy tail (Pareto k {seen['pareto_k']:.2f}), and its "
                f"error may be too small. {DROPPED} Train longer, at this beta and on this "
                "lattice.",
            )
        )
    elif sign_error and seen.get("stray_bias", 0.0) > sign_error / 2:
        found.append(
            Alert(
                "heavy_tail",
                "The model puts probability on strings longer than any sampled, which may shift "
                f"the sign by {seen['stray_bias']:.1e}. {DROPPED} Train longer, or use the loop "
                "network.",
            )
        )
    return found
