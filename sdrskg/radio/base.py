"""What the link needs of a radio."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Block:
    """Received samples, with full scale 1.0 on each of I and Q.

    A `start` past the previous block's `end` marks a gap: silence or the radio's own transmission, both skipped
    on purpose, or samples that are missing by accident if `lost` is set. An empty block only moves the clock.
    """

    start: int
    samples: NDArray[np.complex64] = field(repr=False)
    lost: bool = False

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


class Radio(Protocol):
    """A half-duplex radio. Its only clock is its own count of received samples, which starts at 0."""

    @property
    def sample_rate_hz(self) -> float: ...

    @property
    def latency_samples(self) -> int:
        """The longest that it takes from a sample at the antenna to the first sample of a prompt reply."""

    def receive(self, until: int) -> Block:
        """Wait for the next samples, but not beyond the block in which the clock reaches `until`."""

    def earliest_transmit(self) -> int:
        """The first sample count at which a new burst can start: after the turnaround and all queued bursts."""

    def transmit(self, samples: NDArray[np.complex64], at: int) -> int:
        """Queue a burst of nominally unit mean power for `at`, or as soon after it as can be. Return its start."""

    def close(self) -> None:
        """Send what is queued, then stop transmitting. Safe to call twice."""
