"""Water-filling, the power that gives one frame the highest sum rate."""

import numpy as np
from numpy.typing import ArrayLike

from sdrskg.jit import kernel
from sdrskg.schedule.setting import Floats, check_range, checked_array


def water_fill(gains: ArrayLike, power: float) -> Floats:
    """p_j = max(0, level - 1 / g_j), with the level of each frame set so that the mean of p_j is `power`.

    A frame whose gains are all zero gets no power.
    """
    checked = checked_array("the gains", gains)
    check_range("the power", power, 1e-30, 1e30)
    powers = np.zeros(checked.shape)
    subcarriers = checked.shape[-1]
    _pour(checked.reshape(-1, subcarriers), float(power) * subcarriers, powers.reshape(-1, subcarriers))
    return powers


def shannon_rates(gains: Floats, powers: Floats) -> Floats:
    return np.log1p(gains * powers) * np.log2(np.e)


@kernel
def _pour(gains: Floats, total: float, powers: Floats) -> None:
    for frame in range(len(gains)):
        # Heights count from the lowest floor, so that a little water is not rounded away over high ground.
        lowest = np.inf
        for gain in gains[frame]:
            if gain > 0 and 1 / gain < lowest:
                lowest = 1 / gain
        # Leaving out the dry subcarriers only lowers the level, so this ends, and needs no sort.
        level = np.inf
        while True:
            wet, volume = 0, total
            for gain in gains[frame]:
                if gain > 0 and 1 / gain - lowest < level:
                    wet += 1
                    volume += 1 / gain - lowest
            if wet == 0 or volume / wet >= level:
                break
            level = volume / wet
        for index in range(gains.shape[1]):
            gain = gains[frame, index]
            if gain > 0 and 1 / gain - lowest < level:
                powers[frame, index] = level - (1 / gain - lowest)
