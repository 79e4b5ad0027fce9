"""The channel, the noise, the receiver's DC and the best FFT window, from the two long training symbols.

A short channel is smooth across the band, so its first few coefficients in a suitable basis hold it all and the rest
hold noise. How many to keep is decided for each frame, so a channel that is not smooth is left as it is.
"""

import math

import numpy as np

from sdrskg.jit import kernel
from sdrskg.phy.grid import (
    BINS,
    BIT_REVERSED,
    LONG_START,
    LONG_TRAINING,
    PREFIX,
    SUBCARRIERS,
    UNIT_POWER,
    USED,
    USED_BINS,
)


def _prefix_basis() -> np.ndarray:
    """Slepian sequences for delays within 9 samples of zero, followed by those that reach farther and farther."""
    distance = SUBCARRIERS[:, None] - SUBCARRIERS
    spread = sum(weight * np.sinc(2 * reach * distance / BINS) for reach, weight in ((9, 1), (14, 1e-7), (22, 1e-12)))
    return np.ascontiguousarray(np.linalg.eigh(spread)[1][:, ::-1].T, np.float32)


# Both are orthonormal, with one function a row. Polynomials need fewer terms for a channel of a few samples.
PREFIX_BASIS = _prefix_basis()
PREFIX_ORDER = 24
_POLYNOMIALS = np.linalg.qr(np.polynomial.legendre.legvander(SUBCARRIERS / 26, USED - 1))[0].T.astype(np.float32, "C")

MAX_SHIFT = 12  # between the strongest path and the middle of the channel

_TERM_PENALTY = 2.5  # in noise variances; 2 would be Akaike's
_DC_DAMPING = 4.0
_NOISE_FLOOR = 1e-9
_PROFILE_THRESHOLD = 3.0
_TAPER = np.cos(np.pi * SUBCARRIERS / 58) ** 2
_TAPER_POWER = float(np.sum(_TAPER**2))
_TWIDDLES = np.exp(-2j * np.pi * np.arange(BINS) / BINS)

# What a path costs at each distance from the middle of the prefix: its interference, and a slight pull to the middle.
_DISTANCE = np.minimum(np.abs(np.fft.fftfreq(BINS, 1 / BINS)), 20)
_DELAY_COST = np.maximum(_DISTANCE - PREFIX / 2, 0) + 0.002 * _DISTANCE**2


@kernel(inline="always")
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel(fastmath=True)
def _fft(values: np.ndarray) -> None:
    """Radix 2, in place, from bit-reversed order. Double precision, since DC and noise are differences of these."""
    half = 1
    while half < BINS:
        stride = BINS // (2 * half)
        for first in range(0, BINS, 2 * half):
            for n in range(half):
                low, high = np.uint64(first + n), np.uint64(first + n + half)
                turned = values[high] * _TWIDDLES[np.uint64(n * stride)]
                values[high] = values[low] - turned
                values[low] += turned
        half *= 2


@kernel(fastmath=True)
def _advance(channel: np.ndarray, samples: float, advanced: np.ndarray) -> None:
    """Make every path earlier."""
    angle = 2 * math.pi * samples / BINS
    turn = complex(math.cos(angle), math.sin(angle))
    phasor = turn
    for k in range(USED // 2):
        advanced[USED // 2 + k] = channel[USED // 2 + k] * phasor
        advanced[USED // 2 - 1 - k] = channel[USED // 2 - 1 - k] * phasor.conjugate()
        phasor *= turn


@kernel(fastmath=True)
def _analyse(basis: np.ndarray, channel: np.ndarray, terms: np.ndarray) -> None:
    for order in range(USED):
        real = imag = 0.0
        for k in range(USED):
            real += basis[order, k] * channel[k].real
            imag += basis[order, k] * channel[k].imag
        terms[order] = complex(real, imag)


@kernel(fastmath=True)
def _best_order(terms: np.ndarray, noise: float) -> tuple[float, int]:
    """The cost and the number of terms that best trade what is left out against the noise that is let in."""
    best_cost, best_order, left_out = _TERM_PENALTY * noise * USED, USED, 0.0
    for order in range(USED - 1, 0, -1):
        left_out += _power(terms[order])
        if left_out + _TERM_PENALTY * noise * order < best_cost:
            best_cost, best_order = left_out + _TERM_PENALTY * noise * order, order
    return best_cost, best_order


@kernel(fastmath=True)
def _middle(channel: np.ndarray, noise: float, profile: np.ndarray) -> int:
    """The delay to put in the middle of the prefix, so that the least of the channel falls outside it."""
    for n in range(BINS):
        profile[n] = 0
    for k in range(USED):
        profile[BIT_REVERSED[USED_BINS[k]]] = channel[k].conjugate() * _TAPER[k]
    _fft(profile)
    for delay in range(BINS):
        profile[delay] = max(_power(profile[delay]) - _PROFILE_THRESHOLD * _TAPER_POWER * noise, 0.0)
    best_cost, best = 1e300, 0
    for middle in range(-MAX_SHIFT, MAX_SHIFT + 1):
        cost = 1e-9 * abs(middle)
        for delay in range(BINS):
            cost += profile[delay].real * _DELAY_COST[(delay - middle) & (BINS - 1)]
        if cost < best_cost:
            best_cost, best = cost, middle
    return best


@kernel(fastmath=True)
def _measure(window: np.ndarray, offset: float, work: np.ndarray) -> tuple[complex, float]:
    """Fill rows 0 to 3 with the mean and half the difference of the two symbols, and with what a unit DC adds to each.

    They are taken after removing the mean and scaling to unit power; that mean and that gain are returned.
    """
    dc, energy = 0j, 1e-300
    for n in range(2 * BINS):
        dc += window[n]
    dc *= 1 / (2 * BINS)
    for n in range(2 * BINS):
        energy += _power(window[n] - dc)
    gain = math.sqrt(2 * BINS / energy) / UNIT_POWER

    first, second, tone = work[4], work[5], work[6]
    phasor, turn = 1 + 0j, complex(math.cos(offset), -math.sin(offset))
    later = complex(math.cos(BINS * offset), -math.sin(BINS * offset))
    for n in range(BINS):
        first[BIT_REVERSED[n]] = (window[n] - dc) * gain * phasor
        second[BIT_REVERSED[n]] = (window[n + BINS] - dc) * gain * phasor * later
        tone[BIT_REVERSED[n]] = phasor
        phasor *= turn
    for row in range(4, 7):
        _fft(work[row])
    for k in range(USED):
        index = USED_BINS[k]
        known = 0.5 * LONG_TRAINING[index] * _TWIDDLES[-PREFIX * index & (BINS - 1)]
        work[0, k] = (first[index] + second[index]) * known
        work[1, k] = (first[index] - second[index]) * known
        work[2, k] = tone[index] * (1 + later) * known
        work[3, k] = tone[index] * (1 - later) * known
    return dc, gain


@kernel(fastmath=True)
def _noise(mean: np.ndarray, difference: np.ndarray) -> float:
    """The variance of `mean`, from the part of `difference` that no turn of the common phase explains."""
    energy, along, total = 0.0, 0.0, 1e-30
    for k in range(USED):
        energy += _power(difference[k])
        along += (difference[k] * mean[k].conjugate()).imag
        total += _power(mean[k])
    return max((energy - along**2 / total) / (USED - 1.5), _NOISE_FLOOR)


@kernel(fastmath=True)
def _remove_dc(work: np.ndarray) -> complex:
    """Under a carrier offset the signal has a mean of its own. What is left of DC is a spike, which no channel is."""
    mean, difference, dc_mean, dc_difference = work[0], work[1], work[2], work[3]
    shifted, terms, dc_terms = work[4], work[5], work[6]
    middle = float(_middle(mean, _noise(mean, difference), shifted))
    _advance(mean, middle, shifted)
    _analyse(PREFIX_BASIS, shifted, terms)
    _advance(dc_mean, middle, shifted)
    _analyse(PREFIX_BASIS, shifted, dc_terms)
    along, norm = 0j, _DC_DAMPING
    for k in range(USED):
        along += difference[k] * dc_difference[k].conjugate()
        norm += _power(dc_difference[k])
        if k >= PREFIX_ORDER:
            along += terms[k] * dc_terms[k].conjugate()
            norm += _power(dc_terms[k])
    left = along * (1 / norm)
    for k in range(USED):
        mean[k] -= left * dc_mean[k]
        difference[k] -= left * dc_difference[k]
    return left


@kernel(fastmath=True)
def _smooth(channel: np.ndarray, noise: float, work: np.ndarray) -> int:
    """Smooth `channel` in place, in whichever basis does it better, and return the number of terms kept."""
    shifted, terms, polynomial_terms = work[4], work[5], work[6]
    _analyse(PREFIX_BASIS, channel, terms)
    cost, order = _best_order(terms, noise)

    slope = 0j
    for k in range(USED // 2 - 2):
        slope += channel[k] * channel[k + 2].conjugate() + channel[USED - 3 - k] * channel[USED - 1 - k].conjugate()
    delay = math.atan2(slope.imag, slope.real) * BINS / (4 * math.pi)
    _advance(channel, delay, shifted)
    _analyse(_POLYNOMIALS, shifted, polynomial_terms)
    polynomial_cost, polynomial_order = _best_order(polynomial_terms, noise)

    basis = _POLYNOMIALS
    if polynomial_cost < cost:
        terms, order = polynomial_terms, polynomial_order
    else:
        basis, delay = PREFIX_BASIS, 0.0
    for k in range(USED):
        value = 0j
        for term in range(order):
            value += terms[term] * basis[term, k]
        shifted[k] = value
    _advance(shifted, -delay, channel)
    return order


@kernel(fastmath=True)
def estimate(
    samples: np.ndarray, start: int, offset: float, channel: np.ndarray, work: np.ndarray
) -> tuple[int, complex, float, float, float, int]:
    """Fill `channel` (52) for the frame whose strongest path starts at `start`. `work` is 7 x 64 complex128.

    Returns the start of the channel's middle, to which `channel` refers; the DC; the gain that brings the FFT of the
    samples to unit power; the signal and the noise on one subcarrier after that gain; and the terms kept.
    """
    dc, gain = _measure(samples[start + LONG_START - PREFIX :], offset, work)
    dc += _remove_dc(work) * (1 / gain)
    mean, centred = work[0], work[2]
    noise = _noise(mean, work[1])
    middle = _middle(mean, noise, work[4])
    _advance(mean, float(middle), centred)
    order = _smooth(centred, noise, work)
    power = 0.0
    for k in range(USED):
        channel[k] = centred[k]
        power += _power(centred[k])
    return start + middle, dc, gain, max((power - order * noise) / USED, _NOISE_FLOOR), 2 * noise, order
