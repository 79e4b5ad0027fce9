"""Symbols to soft bits, while following the channel through the frame.

Each symbol's pilots and decisions give the error of a common complex gain (carrier, phase noise, flat fading) and of a
phase slope (the sample clock). Each error drives a Kalman filter of a value and its rate. What is left on a subcarrier
slowly corrects its own channel, and shows how noisy it is.

The loops run over all 64 bins, in float32 with I and Q apart, so that they vectorise. Empty bins have no weight.
"""

import math
from typing import Any

import numpy as np

from sdrskg.jit import kernel
from sdrskg.phy.grid import (
    AXIS_PLANES,
    BACKOFF,
    BIN_FREQUENCY,
    BINS,
    PILOT_BINS,
    PILOT_POLARITY,
    PILOT_VALUES,
    SCRAMBLER_PERIOD,
    SLOTS,
    SYMBOL,
    USED,
    USED_BINS,
)
from sdrskg.phy.viterbi import SOFT_LIMIT

_PER_BIN = (
    *("channel_i", "channel_q"),
    *("step", "per_step", "top_i", "top_q"),  # the constellation
    *("learns", "error", "weight"),  # whether decisions are good enough to learn from; their mean error; its weight
    *("seen_i", "seen_q", "decided_i", "decided_q"),  # this symbol
)
_SCALARS = ("noise", "evidence", "phase_rate", "amplitude_rate", "slope_rate", "slope")
TRACK = np.dtype(
    [(name, np.float32, BINS) for name in _PER_BIN]
    + [(name, np.float64) for name in _SCALARS]
    + [("gain_covariance", np.float64, 3), ("slope_covariance", np.float64, 3)]
)

_SLOPE_PER_SAMPLE = 2 * math.pi / BINS
# Variances added each symbol, to a value and to its rate, in radians.
_GAIN_WANDER, _GAIN_RATE_WANDER = 0.02**2, 0.001**2
_SLOPE_WANDER, _SLOPE_RATE_WANDER = 1e-9, 1e-13
_CLOCK_VARIANCE = (60e-6 * SYMBOL * _SLOPE_PER_SAMPLE) ** 2
_DECISION_PENALTY = 2.0  # wrong decisions hide part of an error
_SLIP_NATS = 16.0  # pilots that speak this strongly for another phase mean that the decisions have lost it
_ADRIFT = 0.2**2  # after skipped symbols the phase can be too uncertain to decide by
_MAX_EVIDENCE = 32.0  # symbols over which a subcarrier's channel is averaged
_LEARNING_SNR = 2.0  # of half the distance between levels
_ERROR_MEMORY = np.float32(1 / 16)
_SOFT_PER_NAT = 8.0
_SOFT_CEILING = 128.0
_LEAST_TRUST = 1 / 8
_NOISE_FLOOR = 1e-5
_TINY: Any = np.float32(1e-12)  # sums that start from it stay in single precision
_ONE, _TWO, _HALF = np.float32(1), np.float32(2), np.float32(0.5)
_LIMIT = np.float32(SOFT_LIMIT)
_WINDOW_DELAY = np.exp(-1j * _SLOPE_PER_SAMPLE * BACKOFF * BIN_FREQUENCY)


def new_track() -> np.ndarray:
    """The state that `begin` and `equalise` share. `np.zeros` is slow on a type with many fields."""
    return np.frombuffer(bytearray(TRACK.itemsize), TRACK)


@kernel(fastmath=True)
def begin(tracks: np.ndarray, channel: np.ndarray, offset: float, lead: int, noise: float, order: int) -> None:
    """Start from the preamble's estimates, which hold for a window `lead` samples before the next one to come."""
    track = tracks[0]
    noise = max(noise, _NOISE_FLOOR)
    ahead = complex(math.cos(offset * (lead - SYMBOL)), math.sin(offset * (lead - SYMBOL)))
    for k in range(USED):
        index = USED_BINS[k]
        value = channel[k] * _WINDOW_DELAY[index] * ahead
        track.channel_i[index], track.channel_q[index] = value.real, value.imag
        track.error[index] = noise
    track.noise = noise
    track.evidence = 2 * USED / order
    track.phase_rate = offset * SYMBOL
    track.gain_covariance[0] = noise / USED
    track.gain_covariance[2] = noise / USED + _GAIN_WANDER
    track.slope_covariance[0] = noise / USED / 500
    track.slope_covariance[2] = _CLOCK_VARIANCE


@kernel(fastmath=True)
def _turn(track: Any, growth: float, phase: float, slope: float) -> None:
    """Multiply the channel by (1 + growth) exp(j (phase + slope k)), for a small slope."""
    gain_i, gain_q = np.float32((1 + growth) * math.cos(phase)), np.float32((1 + growth) * math.sin(phase))
    for k in range(BINS):
        sine = np.float32(slope) * BIN_FREQUENCY[k]
        cosine = _ONE - _HALF * sine * sine
        turn_i, turn_q = gain_i * cosine - gain_q * sine, gain_i * sine + gain_q * cosine
        real, imag = track.channel_i[k], track.channel_q[k]
        track.channel_i[k], track.channel_q[k] = real * turn_i - imag * turn_q, real * turn_q + imag * turn_i
    track.slope += slope


@kernel(fastmath=True)
def _kalman(covariance: np.ndarray, wander: float, rate_wander: float, variance: float) -> tuple[float, float]:
    """One symbol's step, and a measurement of the given variance: the gains for the value and for its rate."""
    value = covariance[0] + 2 * covariance[1] + covariance[2] + wander
    cross = covariance[1] + covariance[2]
    value_gain, rate_gain = value / (value + variance), cross / (value + variance)
    covariance[0] = value * (1 - value_gain)
    covariance[1] = cross * (1 - value_gain)
    covariance[2] += rate_wander - cross * rate_gain
    return value_gain, rate_gain


@kernel(fastmath=True)
def _catch_slip(track: Any, polarity: float) -> None:
    """Decisions can lock a quarter turn off, or not at all. The pilots cannot."""
    real, imag, energy = 0.0, 0.0, 1e-12
    for k in PILOT_BINS:
        known = polarity * PILOT_VALUES[k] * track.weight[k]
        real += known * (track.seen_i[k] * track.channel_i[k] + track.seen_q[k] * track.channel_q[k])
        imag += known * (track.seen_q[k] * track.channel_i[k] - track.seen_i[k] * track.channel_q[k])
        energy += track.weight[k] * (track.channel_i[k] ** 2 + track.channel_q[k] ** 2)
    # The logarithm of how much likelier the pilots' own phase is than the tracked one.
    size = math.sqrt(real * real + imag * imag)
    slipped = 2 * (size - real) > _SLIP_NATS * track.noise and size - real > 0.01 * size and size < 4 * energy
    adrift = track.gain_covariance[0] > max(track.noise / (2 * energy), _ADRIFT)
    if slipped or adrift:
        error = math.atan2(imag, real)
        _turn(track, 0.0, error, 0.0)
        if adrift:
            track.phase_rate += error * track.gain_covariance[1] / track.gain_covariance[0]


@kernel(fastmath=True)
def _follow(track: Any, polarity: float) -> float:
    """Decide on this symbol, correct the common gain and the slope, and return the symbol's own noise."""
    energy = growth = phase = moment = slope = residual = weights = _TINY
    for k in range(BINS):
        h_i, h_q, y_i, y_q = track.channel_i[k], track.channel_q[k], track.seen_i[k], track.seen_q[k]
        scale = _HALF * track.per_step[k] / (h_i * h_i + h_q * h_q + _TINY)
        level_i = _TWO * np.floor((y_i * h_i + y_q * h_q) * scale) + _ONE
        level_q = _TWO * np.floor((y_q * h_i - y_i * h_q) * scale) + _ONE
        x_i = (
            track.step[k] * min(max(level_i, -track.top_i[k]), track.top_i[k]) + np.float32(polarity) * PILOT_VALUES[k]
        )
        x_q = track.step[k] * min(max(level_q, -track.top_q[k]), track.top_q[k])
        track.decided_i[k], track.decided_q[k] = x_i, x_q
        model_i, model_q = h_i * x_i - h_q * x_q, h_i * x_q + h_q * x_i
        error_i, error_q = y_i - model_i, y_q - model_q
        weight = track.weight[k]
        power = weight * (model_i * model_i + model_q * model_q)
        across = weight * (error_q * model_i - error_i * model_q)
        energy += power
        moment += power * BIN_FREQUENCY[k] * BIN_FREQUENCY[k]
        growth += weight * (error_i * model_i + error_q * model_q)
        phase += across
        slope += across * BIN_FREQUENCY[k]
        residual += weight * (error_i * error_i + error_q * error_q)
        weights += weight

    # A burst of interference or clipping makes one symbol count for less, and moves the running mean little.
    measured = (residual - (growth * growth + phase * phase) / energy) / weights
    noise = max(track.noise, measured / 1.5)
    track.noise = max(track.noise + (min(measured, 8 * track.noise) - track.noise) / 8, _NOISE_FLOOR)

    variance = _DECISION_PENALTY * noise / 2
    gain, rate_gain = _kalman(track.gain_covariance, _GAIN_WANDER, _GAIN_RATE_WANDER, variance / energy)
    slope_gain, slope_rate_gain = _kalman(track.slope_covariance, _SLOPE_WANDER, _SLOPE_RATE_WANDER, variance / moment)
    growth_error = min(max(growth / energy, -0.5), 0.5)
    phase_error = min(max(phase / energy, -0.5), 0.5)
    slope_error = min(max(slope / moment, -0.02), 0.02)
    track.phase_rate += rate_gain * phase_error
    track.amplitude_rate = 0.9 * track.amplitude_rate + 0.05 * gain * growth_error
    track.slope_rate += slope_rate_gain * slope_error
    _turn(track, gain * growth_error, gain * phase_error, slope_gain * slope_error)
    return noise


@kernel(fastmath=True)
def _demap(track: Any, noise: float, soft: np.ndarray) -> None:
    """Max-log soft bits: each is the distance to its nearest boundary, weighted by the subcarrier's SNR."""
    # True likelihoods, up to a ceiling: beyond it a subcarrier is as good as certain, and int16 would overflow.
    scale = np.float32(4 * _SOFT_PER_NAT / noise)
    ceiling = np.float32(_SOFT_CEILING * max(track.noise / noise, _LEAST_TRUST))
    for k in range(BINS):
        h_i, h_q, y_i, y_q = track.channel_i[k], track.channel_q[k], track.seen_i[k], track.seen_q[k]
        strength = (h_i * h_i + h_q * h_q) * track.step[k] * track.step[k]
        trust = track.weight[k] * min(scale, ceiling / (strength + _TINY))
        weight, level = trust * track.step[k], trust * strength
        middle = _HALF * (track.top_i[k] + _ONE) * level
        for axis, value in ((0, weight * (y_i * h_i + y_q * h_q)), (AXIS_PLANES, weight * (y_q * h_i - y_i * h_q))):
            inner = middle - abs(value)
            soft[axis * BINS + k] = np.int32(min(max(value, -_LIMIT), _LIMIT))
            soft[(axis + 1) * BINS + k] = np.int32(min(max(inner, -_LIMIT), _LIMIT))
            soft[(axis + 2) * BINS + k] = np.int32(min(max(_TWO * level - abs(inner), -_LIMIT), _LIMIT))


@kernel(fastmath=True)
def _learn(track: Any, noise: float) -> None:
    """Move each subcarrier's channel towards this symbol, and trust less those that are noisier than the rest."""
    track.evidence = min(track.evidence + 1, _MAX_EVIDENCE)
    trust = min(track.noise / noise, 1.0)
    rate, usual = np.float32(trust / track.evidence), np.float32(2 * track.noise)
    memory = _ERROR_MEMORY * np.float32(trust)
    for k in range(BINS):
        h_i, h_q, x_i, x_q = track.channel_i[k], track.channel_q[k], track.decided_i[k], track.decided_q[k]
        error_i, error_q = track.seen_i[k] - (h_i * x_i - h_q * x_q), track.seen_q[k] - (h_i * x_q + h_q * x_i)
        pull = rate * track.learns[k] * track.weight[k]
        track.channel_i[k] = h_i + pull * (error_i * x_i + error_q * x_q)
        track.channel_q[k] = h_q + pull * (error_q * x_i - error_i * x_q)
        track.error[k] += memory * (error_i * error_i + error_q * error_q - track.error[k])
        track.weight[k] = usual / max(track.error[k], usual) if track.weight[k] > 0 else np.float32(0)


@kernel(fastmath=True)
def _load(track: Any, levels: np.ndarray) -> None:
    for k in range(BINS):
        step = levels[0, k]
        track.step[k], track.top_i[k], track.top_q[k] = step, levels[1, k], levels[2, k]
        track.per_step[k] = 1 / step if step > 0 else 0
        clear = (track.channel_i[k] ** 2 + track.channel_q[k] ** 2) * step * step > _LEARNING_SNR * track.noise
        track.learns[k] = 1 if clear or PILOT_VALUES[k] != 0 else 0
        used = step > 0 or PILOT_VALUES[k] != 0
        track.weight[k] = 2 * track.noise / max(track.error[k], 2 * track.noise) if used else 0


@kernel(fastmath=True)
def equalise(
    tracks: np.ndarray,
    spectra: np.ndarray,
    levels: np.ndarray,
    first_symbol: int,
    skipped: int,
    soft: np.ndarray,
    keep_points: bool,
) -> tuple[float, float]:
    """Fill `soft` with the bit planes of `spectra`, which follow `skipped` symbols that told the tracker nothing.

    With `keep_points` the spectra are replaced by the equalised points.
    Returns the carrier offset in radians a sample, and how many samples late the frame has drifted in its windows.
    """
    track = tracks[0]
    _load(track, levels)
    for _ in range(skipped):
        _turn(track, 0.0, track.phase_rate, track.slope_rate)
        _kalman(track.gain_covariance, _GAIN_WANDER, _GAIN_RATE_WANDER, 1e9)
        _kalman(track.slope_covariance, _SLOPE_WANDER, _SLOPE_RATE_WANDER, 1e9)
    for symbol in range(len(spectra)):
        for k in range(BINS):
            track.seen_i[k], track.seen_q[k] = spectra[symbol, k].real, spectra[symbol, k].imag
        polarity = np.float64(PILOT_POLARITY[(first_symbol + symbol) % SCRAMBLER_PERIOD])
        _turn(track, track.amplitude_rate, track.phase_rate, track.slope_rate)
        _catch_slip(track, polarity)
        noise = _follow(track, polarity)
        _demap(track, noise, soft[symbol * SLOTS :])
        if keep_points:
            for k in range(BINS):
                h_i, h_q = track.channel_i[k], track.channel_q[k]
                spectra[symbol, k] *= complex(h_i, -h_q) * (_ONE / (h_i * h_i + h_q * h_q + _TINY))
        _learn(track, noise)
    return track.phase_rate / SYMBOL, -track.slope / _SLOPE_PER_SAMPLE


def move_window(tracks: np.ndarray, samples: int) -> None:
    """Account for windows that open `samples` later from now on."""
    track = tracks[0]
    turn = np.exp(1j * samples * (_SLOPE_PER_SAMPLE * BIN_FREQUENCY + track["phase_rate"] / SYMBOL))
    channel = (track["channel_i"] + 1j * track["channel_q"]) * turn
    track["channel_i"], track["channel_q"] = channel.real, channel.imag
    track["slope"] += samples * _SLOPE_PER_SAMPLE
