"""Parts of unlike quality as one set of bins (docs/method.md, "Merging")."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .bins import Bins, Probes, pool
from .estimates import variance_around
from .formulas import Quantity
from .uncertainty import sign_of, spread

# Samples whose variance is within this factor of the best count in full. That spares like parts
# the noise of their measured variances, and costs unlike ones at most 2% of the error.
ALIKE = 1.5
LEAST_WEIGHT = 1e-9  # below which the jackknife would only see rounding


def weighed(parts: Sequence[Bins], quantity: Quantity) -> Bins:
    """Return the pool in which each part's samples count by their inverse variance for this
    quantity.

    The weights of the even bins come from the odd ones, and the reverse, and all variances are
    taken around one centre. So no sample has a say in its own weight.
    """
    if len(parts) == 1 or min(len(part.count) for part in parts) < 4:
        return pool(parts)
    centre = min(parts, key=_relative_error_of_sign).mean("improved")
    halves = [[_every_other(part, first) for part in parts] for first in (1, 0)]
    variances = torch.stack(
        [torch.stack([variance_around(quantity, x, centre) for x in half]) for half in halves]
    )
    weights = (ALIKE * variances.amin(1, keepdim=True) / variances).nan_to_num(1.0)
    weights = weights.clamp(LEAST_WEIGHT, 1).amin(-1)  # of many values, the one that it harms most
    return pool(
        [_scaled(part, weight, centre) for part, weight in zip(parts, weights.T, strict=True)]
    )


def _relative_error_of_sign(bins: Bins) -> float:
    sign = spread(sign_of, bins, "improved")
    return float(sign.error / sign.jackknife.mean.clamp(min=1e-300))


def _every_other(bins: Bins, first: int) -> Bins:
    sums = {name: values[first::2] for name, values in bins.sums.items()}
    return replace(bins, count=bins.count[first::2], sums=sums)


def _scaled(bins: Bins, by_parity: Tensor, centre: Tensor) -> Bins:
    weight = by_parity[torch.arange(len(bins.count)) % 2]
    sums = {name: values * weight[:, None] for name, values in bins.sums.items()}
    probes = bins.probes
    if probes:
        values = {k: x for k, x in probes.values.items() if x.shape[1] == len(centre)}
        values = {name: centre.lerp(x, weight.mean()) for name, x in values.items()}
        probes = Probes(probes.chance, values)
    return replace(bins, count=bins.count * weight, sums=sums, probes=probes)
