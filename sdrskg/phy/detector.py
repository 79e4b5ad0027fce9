"""Finding preambles: the short symbols repeat every 16 samples and the long ones every 64, and then both stop.

Each block of 16 samples, less its mean, is correlated with an earlier one and normalised. So DC, scale, a gain that is
still settling and single spikes do not matter. A preamble is a peak in the moving average of such products. The short
symbols are the more sensitive sign; the long ones save a frame whose beginning a squelch or a gain control has eaten.
"""

import math
from typing import NamedTuple

import numpy as np

from sdrskg.jit import kernel
from sdrskg.phy.grid import BINS, SHORT_PERIOD

BLOCK = SHORT_PERIOD
LOOK_BACK = BINS

# For the short and the long symbols. Each field is ten blocks long, so nine lie within it however the grid falls.
_SHORT, _LONG = 0, 1
_PERIOD_BLOCKS = (1, 4)
_PRODUCTS = (8, 5)
_BLOCKS_FROM_START = (9, 19)
_THRESHOLD = (0.33, 0.6)  # a preamble gives snr / (1 + snr); noise passes 0.33 once in 10^6 blocks

_PEAK_BLOCKS = 6
_FALL_BLOCKS = 8
_FALL = 0.75  # a steady tone repeats too, but goes on doing so
_ROUNDING = 1e-13
_RING = 32
_RINGS = np.dtype(
    [
        ("total", np.complex128, _RING),
        ("scale", np.float64, _RING),
        ("product", np.complex128, (2, _RING)),
        ("average", np.complex128, (2, _RING)),
    ]
)

# A preamble is reported, at the latest, once the samples this far past its guessed start have been scanned.
LAG = (_BLOCKS_FROM_START[_LONG] + _FALL_BLOCKS) * BLOCK


class Sighting(NamedTuple):
    """A guess at a frame's start, and its carrier offset in radians a sample, modulo 2 pi / `period`."""

    start: int
    offset: float
    period: int


class Detector:
    """Scans a stream from `position` on, block by block."""

    def __init__(self, position: int) -> None:
        self.position = position
        self._rings = np.zeros(1, _RINGS)

    def scan(self, samples: np.ndarray) -> list[Sighting]:
        """`samples` begins LOOK_BACK before `position`. Only whole blocks are scanned."""
        blocks = (len(samples) - LOOK_BACK) // BLOCK
        found = np.empty((2 * (blocks // _PEAK_BLOCKS + 1), 3))
        count = _scan(samples, self.position, self._rings, found)
        self.position += blocks * BLOCK
        return [Sighting(int(start), offset, int(period)) for start, offset, period in found[:count].tolist()]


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
def _is_peak(averages: np.ndarray, middle: int) -> bool:
    height = _power(averages[middle % _RING])
    peak = _power(averages[(middle + _FALL_BLOCKS) % _RING]) < _FALL**2 * height
    for distance in range(1, _PEAK_BLOCKS + 1):
        peak &= height >= _power(averages[(middle - distance) % _RING])
        peak &= height > _power(averages[(middle + distance) % _RING])
    return peak


@kernel(fastmath=True)
def _scan(samples: np.ndarray, position: int, all_rings: np.ndarray, found: np.ndarray) -> int:
    rings = all_rings[0]
    count = 0
    for block in range((len(samples) - LOOK_BACK) // BLOCK):
        # In double precision, so that neither a large DC nor an extreme scale loses the signal.
        total, short, long, energy = 0j, 0j, 0j, 0.0
        for n in range(BLOCK):
            index = block * BLOCK + LOOK_BACK + n
            sample = np.complex128(samples[np.uint64(index)])
            total += sample
            energy += _power(sample)
            short += sample * np.complex128(samples[np.uint64(index - SHORT_PERIOD)]).conjugate()
            long += sample * np.complex128(samples[np.uint64(index - BINS)]).conjugate()
        newest = position // BLOCK + block
        spread = energy - _power(total) / BLOCK
        scale = 1 / math.sqrt(spread) if spread > _ROUNDING * energy else 0.0
        rings.total[newest % _RING], rings.scale[newest % _RING] = total, scale

        for field in range(2):
            earlier = (newest - _PERIOD_BLOCKS[field]) % _RING
            product = (long if field == _LONG else short) - total * rings.total[earlier].conjugate() * (1 / BLOCK)
            product *= scale * rings.scale[earlier] * (1 / _PRODUCTS[field])
            rings.product[field, newest % _RING] = product
            product -= rings.product[field, (newest - _PRODUCTS[field]) % _RING]
            rings.average[field, newest % _RING] = rings.average[field, (newest - 1) % _RING] + product

            middle = newest - _FALL_BLOCKS
            peak = rings.average[field, middle % _RING]
            if _power(peak) < _THRESHOLD[field] ** 2 or not _is_peak(rings.average[field], middle):
                continue
            if field == _LONG and _power(rings.average[_SHORT, middle % _RING]) > _power(peak) / 2:
                continue  # what repeats every 16 samples also repeats every 64
            period = _PERIOD_BLOCKS[field] * BLOCK
            count = min(count, len(found) - 1)
            found[count, 0] = position + (block + 1 - _FALL_BLOCKS - _BLOCKS_FROM_START[field]) * BLOCK
            found[count, 1] = math.atan2(peak.imag, peak.real) / period
            found[count, 2] = period
            count += 1
    return count
