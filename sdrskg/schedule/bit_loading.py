"""Bits for each subcarrier under one convolutional code, and the frame loss to expect of them.

A soft decoder of well-interleaved bits cares, near enough, only for their mean Bhattacharyya parameter, which we
call their confusion: 0 for a sure bit and 1 for a worthless one. It adds up over any mix of constellations and SNRs,
and its mean over a Rician forecast has a closed form.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sdrskg.schedule.forecast import Forecast
from sdrskg.schedule.setting import Floats

LOADS = np.array([0, 1, 2, 4, 6])

# For Gray-mapped BPSK, QPSK, 16-QAM and 64-QAM the confusion is a sum of weight x exp(-factor x SNR), with a term
# for each distance from a point to the nearest one that differs in the bit.
_FACTORS = np.array([1, 1 / 2, 1 / 10, 4 / 10, 1 / 42, 4 / 42, 9 / 42, 16 / 42])[:, None]
_WEIGHTS = np.zeros((len(LOADS), len(_FACTORS)))
_WEIGHTS[1, 0] = _WEIGHTS[2, 1] = 1
_WEIGHTS[3, 2:4] = 3 / 4, 1 / 4
_WEIGHTS[4, 4:] = 7 / 12, 3 / 12, 1 / 12, 1 / 12
_ADDED_BITS = np.diff(LOADS)[:, None]


@dataclass(frozen=True)
class Code:
    """A tenth of 1000-byte frames is lost at the confusion `limit`. Error events grow with its `slope`-th power."""

    rate: float
    limit: float
    slope: float

    def delivery(self, confusion: Floats, frame_bytes: int) -> Floats:
        """The chance that a frame arrives whole."""
        return np.exp(math.log(0.9) * frame_bytes / 1000 * (confusion / self.limit) ** self.slope)


# The K = 7 code of 802.11a and its puncturings. The tests hold these figures to the modem's decoder.
CODES = {"1/2": Code(1 / 2, 0.31, 10), "2/3": Code(2 / 3, 0.18, 7), "3/4": Code(3 / 4, 0.118, 5.5)}


def confusions(forecast: Forecast, powers: Floats) -> Floats:
    """Loads x subcarriers: the confusion of a coded bit at each of `LOADS`."""
    return _WEIGHTS @ forecast.mean_decay(_FACTORS * powers)


class Ladder:
    """Loadings of ever more bits, each with the least confusion that so many bits can have.

    Every rung raises one group of `group_size` neighbours by one constellation, cheapest first.
    """

    def __init__(self, confusion: Floats, group_size: int) -> None:
        self._group_size = group_size
        totals = LOADS[:, None] * confusion.reshape(len(LOADS), -1, group_size).sum(axis=2)
        added = totals[1:] - totals[:-1]
        self._groups = added.shape[1]
        # The running maximum keeps the rungs of one group in their order.
        self._order = np.maximum.accumulate(added / _ADDED_BITS).argsort(axis=None, kind="stable")
        self.coded_bits = group_size * _ADDED_BITS[self._order // self._groups, 0].cumsum()
        self.confusion = added.ravel()[self._order].cumsum() / self.coded_bits

    def bits(self, rung: int) -> NDArray[np.int64]:
        """The bits of each subcarrier on that rung."""
        raised = np.bincount(self._order[: rung + 1] % self._groups, minlength=self._groups)
        return LOADS[raised].repeat(self._group_size)
