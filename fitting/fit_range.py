"""The lowest temperature down to which a crystal's model describes its data.

A real crystal orders, or shows its impurities, where its model of chains or layers knows nothing
of that. Such points would pull the couplings far off. So if the fit is bad, its lower end is
raised until it no longer is, as an experimenter would do by hand.
"""

import math
from collections.abc import Callable

import numpy as np

from .diagnosis import Residuals
from .fit import Fit

SHORTEST = 3.0  # the factor in T that is left of each curve, at least
STEP = 1.15  # between the lower ends that are tried


def in_sound_range(fitted: Callable[[float], Fit]) -> Fit:
    """Choose the range whose fit is sound, or else keep all. `fitted` fits above a temperature."""

    def residuals(fit: Fit) -> Residuals:
        fit.estimate_noise()
        [curves], [slopes] = fit.objective().with_slopes(fit.best[None])
        return Residuals(fit, curves, slopes)

    whole = fitted(0.0)
    tops = [float(x.x.max()) for x in whole.data if x.curve.quantity != "M"]
    coldest = min(float(x.temperatures.min()) for x in whole.data)
    if not tops or not residuals(whole).is_bad:
        return whole
    ends = np.exp(np.arange(math.log(min(tops) / SHORTEST), math.log(coldest), -math.log(STEP)))
    best = whole
    sound = -1
    unsound = len(ends)
    while unsound - sound > 1:  # a bisection, which first tries the shortest range
        k = (sound + unsound) // 2 if sound >= 0 else 0
        fit = fitted(float(ends[k]))
        if fit.measured > 2 * fit.unknowns and not residuals(fit).is_bad:
            best = fit
            sound = k
        else:
            unsound = k
    return best
