"""What the channel will be when the next frames cross it, given that every measurement is stale by then."""

import math
from dataclasses import dataclass

import numpy as np

from sdrskg.schedule.setting import Floats

_MEAN_STEP = 0.05
_NOISE_STEP = 0.25
_CHANGE_STEP = 0.25
_FIRST_STALENESS = 0.3  # assumed until there are two measurements to compare
_FULL_CHANGE = 2 - math.pi / 2  # E[(|h1| - |h2|)^2] for independent Rayleigh fading of unit power
_HIGHEST_SNR = 1e6


@dataclass(frozen=True)
class Forecast:
    """Rician fading on each subcarrier: the SNR of its known part, and of the random part that is added to it."""

    known: Floats
    scatter: float
    long_term_snr: float

    @property
    def mean(self) -> Floats:
        return self.known + self.scatter

    def scaled(self, factor: float) -> "Forecast":
        return Forecast(self.known * factor, self.scatter * factor, self.long_term_snr * factor)

    def mean_decay(self, factors: Floats) -> Floats:
        """E[exp(-factor x SNR)], in closed form. The last axis of `factors` broadcasts over the subcarriers."""
        spread = 1 / (1 + factors * self.scatter)
        return spread * np.exp(-factors * spread * self.known)


class ChannelTracker:
    """Expects the channel to change until the next measurement as much as it did between the last few."""

    def __init__(self) -> None:
        self._magnitudes = np.zeros(0)
        self._count = 0
        self._mean_gain = self._noise = self._change = 0.0

    def observe(self, magnitudes: Floats, noise_variance: float) -> None:
        """Take |h| on each subcarrier. A measurement that makes no sense is passed over."""
        gain = float(magnitudes @ magnitudes) / len(magnitudes)
        if not (0 < gain < math.inf and 0 <= noise_variance < math.inf):
            return
        if self._count:
            change = float(np.mean((magnitudes - self._magnitudes) ** 2))
            self._change += max(_CHANGE_STEP, 1 / self._count) * (change - self._change)
        self._count += 1
        self._magnitudes = magnitudes
        self._mean_gain += max(_MEAN_STEP, 1 / self._count) * (gain - self._mean_gain)
        self._noise += max(_NOISE_STEP, 1 / self._count) * (noise_variance - self._noise)

    def forecast(self) -> Forecast | None:
        if not self._count:
            return None
        staleness = min(self._change / (_FULL_CHANGE * self._mean_gain), 1) if self._count > 1 else _FIRST_STALENESS
        noise = max(self._noise, self._mean_gain / _HIGHEST_SNR)
        snr = self._mean_gain / noise
        return Forecast((1 - staleness) * self._magnitudes**2 / noise, staleness * snr, snr)
