"""The autocorrelation of series [steps, chains]."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

WINDOW_FACTOR = 2.0  # S of Wolff's automatic window, Comput. Phys. Commun. 156, 143 (2004)


@dataclass(frozen=True)
class Autocorrelation:
    time: float  # integrated, in steps: 1/2 for independent samples
    error: float  # of the series' mean


def autocovariance(series: Tensor) -> Tensor:
    """Return Gamma(lag) [steps], around the mean of all chains."""
    steps = len(series)
    spectrum = torch.fft.rfft(series.double() - series.double().mean(), 2 * steps, dim=0)
    sums = torch.fft.irfft(spectrum.abs().square().mean(1), 2 * steps)[:steps]
    return sums / torch.arange(steps, 0, -1)


def autocorrelation(series: Tensor) -> Autocorrelation:
    """Apply the Gamma method: sum the correlations until their noise outgrows what is left."""
    gamma = autocovariance(series)
    samples = series.numel()
    if not gamma[0] > 1e-24 * series.double().square().mean():
        return Autocorrelation(0.5, 0.0)
    time = 0.5
    window = 0
    for window, value in enumerate((gamma[1 : len(gamma) // 2 + 1] / gamma[0]).tolist(), 1):
        time += value
        decay = WINDOW_FACTOR / math.log((2 * time + 1) / (2 * time - 1)) if time > 0.5 else 1e-9
        if math.exp(-window / decay) < decay / math.sqrt(window * samples):
            break
    time = max(time, 0.5) * (1 + (2 * window + 1) / samples)
    return Autocorrelation(time, math.sqrt(2 * time * float(gamma[0]) / samples))
