"""Finding preambles: ten short symbols repeat every 16 samples, and what follows them does not.

Each block of 16 samples, less its mean, is correlated with the one before and normalised. So DC, scale, a gain that is
still settling and single spikes do not matter. A preamble is a peak in the average of eight such products.
"""

import math

import numpy as np

from sdrskg.jit import kernel
from sdrskg.phy.grid import SHORT_PERIOD

_WINDOW = 8  # products: nine whole blocks lie within the short symbols, however the grid falls
_THRESHOLD = 0.33  # noise passes it once in 10^6 blocks; a preamble at 0 dB averages 0.5
_PEAK_BLOCKS = 6
_FALL = 0.75  # a steady tone repeats too, but goes on doing so
_ROUNDING = 1e-13
_RING = 32

# A preamble is reported once the samples this far past its guessed start have been scanned.
LAG = (2 * _WINDOW + 1) * SHORT_PERIOD


class Detector:
    """Scans a stream block by block, and remembers what it needs of earlier blocks."""

    def __init__(self) -> None:
        self._products = np.zeros(_RING, np.complex128)
        self._averages = np.zeros(_RING, np.complex128)
        self._blocks = 0

    def scan(self, samples: np.ndarray) -> list[tuple[int, float]]:
        """Each preamble's guessed start within `samples` (it may be negative) and carrier offset in radians a sample.

        `samples` is the last block of the previous call, and then whole new blocks.
        """
        blocks = len(samples) // SHORT_PERIOD - 1
        found = np.empty((blocks // _PEAK_BLOCKS + 1, 2))
        count = _scan(samples, self._blocks, self._products, self._averages, found)
        self._blocks += blocks
        return [(int(start), offset) for start, offset in found[:count].tolist()]


@kernel(fastmath={"reassoc", "contract"})
def zero_non_finite(values: np.ndarray) -> int:
    """Set to zero each sample with a NaN or an infinity in it, and count them. `values` is I and Q as float32."""
    suspects = 0
    for index in range(len(values)):
        suspects += not abs(values[index]) < np.float32(np.inf)
    count = 0
    if suspects:
        for index in range(0, len(values), 2):
            if not (math.isfinite(values[index]) and math.isfinite(values[index + 1])):
                values[index] = values[index + 1] = 0
                count += 1
    return count


@kernel(inline="always")
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel(fastmath=True)
def _scan(
    samples: np.ndarray, blocks_before: int, products: np.ndarray, averages: np.ndarray, found: np.ndarray
) -> int:
    count = 0
    last_sum, last_spread = 0j, 0.0
    for block in range(len(samples) // SHORT_PERIOD):
        # In double precision, so that neither a large DC nor an extreme scale loses the signal.
        now, before = samples[block * SHORT_PERIOD :], samples[max(block - 1, 0) * SHORT_PERIOD :]
        total, product, energy = 0j, 0j, 0.0
        for n in range(SHORT_PERIOD):
            sample = np.complex128(now[n])
            total += sample
            energy += _power(sample)
            product += sample * np.complex128(before[n]).conjugate()
        spread = energy - _power(total) / SHORT_PERIOD
        spread = spread if spread > _ROUNDING * energy else 0.0
        product -= total * last_sum.conjugate() * (1 / SHORT_PERIOD)
        norm = spread * last_spread
        last_sum, last_spread = total, spread
        if block == 0:
            continue

        newest = blocks_before + block
        products[newest % _RING] = product * (1 / (_WINDOW * math.sqrt(norm))) if norm > 0 else 0j
        average = 0j
        for back in range(_WINDOW):
            average += products[(newest - back) % _RING]
        averages[newest % _RING] = average

        middle = newest - _WINDOW
        peak = averages[middle % _RING]
        height = _power(peak)
        if height > _THRESHOLD**2 and _power(average) < _FALL**2 * height:
            highest = True
            for distance in range(1, _PEAK_BLOCKS + 1):
                highest &= height >= _power(averages[(middle - distance) % _RING])
                highest &= height > _power(averages[(middle + distance) % _RING])
            if highest and count < len(found):
                found[count, 0] = (block + 1) * SHORT_PERIOD - LAG
                found[count, 1] = math.atan2(peak.imag, peak.real) / SHORT_PERIOD
                count += 1
    return count
