"""The stretch of a stream that the receiver still needs."""

import numpy as np

from sdrskg.phy.detector import zero_non_finite


class SampleBuffer:
    """`samples[i]` is sample `origin + i` of the stream, up to `end`. Its size is fixed."""

    def __init__(self, capacity: int, history: int) -> None:
        self.samples = np.zeros(capacity, np.complex64)
        self._history = history
        self.restart(0)

    def restart(self, position: int) -> None:
        """Go on at `position`, with silence before it."""
        self.samples[: self._history] = 0
        self.origin = position - self._history
        self.end = position

    def since(self, position: int) -> np.ndarray:
        return self.samples[position - self.origin : self.end - self.origin]

    def append(self, samples: np.ndarray, needed_from: int) -> int:
        """Add samples, dropping those before `needed_from` if room is short. Returns how many were not finite."""
        if self.end - self.origin + len(samples) > len(self.samples):
            keep = min(needed_from, self.end - self._history)
            self.samples[: self.end - keep] = self.samples[keep - self.origin : self.end - self.origin]
            self.origin = keep
        fresh = self.samples[self.end - self.origin :][: len(samples)]
        with np.errstate(over="ignore"):
            fresh[:] = samples
        self.end += len(samples)
        return zero_non_finite(fresh.view(np.float32))
