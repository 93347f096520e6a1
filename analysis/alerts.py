"""Warnings that an error bar may mislead. Each has a code, and says what to do."""

from dataclasses import dataclass
from typing import Any

from .bins import Bins, jackknife
from .layout import SIGN
from .observables import RESOLVED, sign_resolved

FEWEST_BINS, FEWEST_NEGATIVE = 20, 20
SURPRISE = 5.0  # errors; a healthy run exceeds it about once in a million
PARETO_LIMIT, SHARE_LIMIT = 0.7, 0.2


@dataclass(frozen=True)
class Alert:
    code: str
    message: str


def from_bins(bins: Bins, frustrated: bool) -> list[Alert]:
    """What the bins show by themselves, so that a merge can judge it anew."""
    found, count, samples = [], bins.count, float(bins.count.sum())
    if len(count) < FEWEST_BINS:
        found.append(
            Alert(
                "too_few_bins",
                f"The error rests on {len(count)} bin(s), and needs {FEWEST_BINS} to be reliable. "
                "Use more --chains and --samples, or longer sample files.",
            )
        )
    negative = round((samples - float(bins.sums["raw"][:, SIGN].sum())) / 2)
    if frustrated and negative < FEWEST_NEGATIVE:
        found.append(
            Alert(
                "rare_sign",
                f"Only {negative} sample(s) were negative, too few to know the sign's error. "
                f"Use {FEWEST_NEGATIVE // max(negative, 1) + 1} times the --samples, or more.",
            )
        )
    if not all(
        sign_resolved(count, bins.sums.get(k, bins.sums["improved"]))
        for k in ("improved", "energy")
    ):
        found.append(_unresolved(bins, samples))
    if len(count) >= FEWEST_BINS and "controls" in bins.sums:
        means = jackknife(lambda x: x, count, bins.sums["controls"])
        distances = (means.mean / means.error).nan_to_num(0.0, 1e9, 1e9).abs()
        if (distances > SURPRISE + 40 / len(count)).any():
            found.append(
                Alert(
                    "control_mean",
                    f"A control variate's mean is {float(distances.max()):.3g} errors from zero, "
                    "so the result may be biased. Use a longer --warm-up, train longer, or use no "
                    "model.",
                )
            )
    return found


def _unresolved(bins: Bins, samples: float) -> Alert:
    sign = jackknife(lambda means: means[..., [SIGN]], bins.count, bins.sums["improved"])
    mean, error = float(sign.mean), float(sign.error.nan_to_num(samples**-0.5))
    # Within two errors of zero only an upper bound on the sign is known.
    amount, size = ("about", mean) if mean > 2 * error else ("at least", max(mean, 0) + 2 * error)
    needed = samples * max((1.5 * RESOLVED * error / (size or 1.0)) ** 2, 2)
    return Alert(
        "sign_unresolved",
        f"The sign is not {RESOLVED:g} errors above zero, so no ratio is reported. That takes "
        f"{amount} {needed:.1e} samples. A trained model or a smaller beta needs fewer.",
    )


def from_diagnostics(seen: dict[str, Any], sign_error: float | None) -> list[Alert]:
    """What the monitors saw while the samples were drawn."""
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
    if seen.get("half_length", 0) >= 8 and worst**2 > 1.2 + excess:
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
                f"The control variate has a heavy tail (Pareto k {seen['pareto_k']:.2f}), so its "
                "error may be too small. Train longer, at this beta and on this lattice, or use "
                "no model.",
            )
        )
    elif sign_error and seen.get("stray_bias", 0.0) > sign_error:
        found.append(
            Alert(
                "heavy_tail",
                "The model puts probability on strings longer than any sampled, which may shift "
                f"the sign by {seen['stray_bias']:.1e}. Train longer, or use the loop network.",
            )
        )
    return found
