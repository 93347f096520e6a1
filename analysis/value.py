"""One number of a result."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Estimate:
    """A mean with one standard error. It prints as -0.24998(12).

    `None` stands for what is unknown, such as a ratio over an unresolved sign.
    """

    mean: float | None = None  # with the control variate and the jackknife's bias correction
    error: float | None = None
    raw_mean: float | None = None  # from the plain sign of the same samples
    raw_error: float | None = None
    variance_reduction: float | None = None
    exact: float | None = None
    uncorrected_mean: float | None = None  # without the bias correction, as in the paper
    sites: tuple[int, int] | None = None  # of a correlation
    q: tuple[float, ...] | None = None  # of a structure factor
    component: str | None = None  # of either, in a field: "zz". Otherwise they are of S_i.S_j
    size_error: float | None = None  # one deviation of the distance to the infinite crystal
    best: float | None = None  # of a refined name: its value of least chi^2, even if it is open
    series: float | None = None  # the high-temperature series, as a check where there is no `exact`
    series_error: float | None = None
    paper_gain: float | None = None  # with --fit paper: with no allowance for rare strings

    def scaled(self, factor: float) -> "Estimate":
        """Return the same estimate in another unit."""
        names = (
            "mean", "error", "raw_mean", "raw_error", "exact", "uncorrected_mean", "size_error",
            "best", "series", "series_error",
        )  # fmt: skip
        known = {name: value for name in names if (value := getattr(self, name)) is not None}
        return replace(self, **{name: value * factor for name, value in known.items()})

    def withheld(self) -> "Estimate":
        return Estimate(exact=self.exact, sites=self.sites, q=self.q, component=self.component)

    @property
    def deviation(self) -> float | None:
        """Return the distance from the exact value, in errors."""
        if self.mean is None or self.exact is None or not self.error:
            return None
        return (self.mean - self.exact) / self.error

    def __str__(self) -> str:
        if self.mean is None or self.error is None or self.size_error is None:
            return with_error(self.mean, self.error)
        if not (larger := max(self.error, self.size_error)):
            return f"{self.mean:z.8g}(0)[0]"
        decimals = min(max(1 - int(f"{larger:.1e}".partition("e")[2]), 0), 14)
        error, size_error = (
            max(round(x * 10**decimals), int(x > 0)) for x in (self.error, self.size_error)
        )
        return f"{self.mean:z.{decimals}f}({error})[{size_error}]"

    @property
    def total_error(self) -> float | None:
        """Return the error together with the size error, if there is one."""
        return None if self.error is None else math.hypot(self.error, self.size_error or 0)


def with_error(mean: float | None, error: float | None) -> str:
    """Write a value as in -0.24998(12): two digits of the error,
    in units of the mean's last digit.
    """
    if mean is None:
        return "-"
    if not error:
        return f"{mean:z.8g}({'?' if error is None else 0})"
    decimals = 1 - int(f"{error:.1e}".partition("e")[2])
    if decimals > 7 and abs(mean) < 1e-3:
        power = math.floor(math.log10(max(abs(mean), error)))
        return f"{with_error(mean / 10**power, error / 10**power)}e{power}"
    if decimals <= 0:
        return f"{round(mean, decimals):z.0f}({round(error, decimals):.0f})"
    digits = f"{error:.1f}" if decimals == 1 else f"{error * 10**decimals:.0f}"
    return f"{mean:z.{decimals}f}({digits})"
