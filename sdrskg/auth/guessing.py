"""How well Eve could guess a device's key bits from their positions, from earlier cells and from other chips.

Arrays of orientations are rows x 8, with 1 or -1 for a selected pair and 0 for any other.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

_CONFIDENCE = 2.33  # standard deviations: a one-sided bound that holds for 99 % of devices
_SIGNIFICANT = 4.0  # among a few predictors
_SIGNIFICANT_LAG = 6.0  # among millions
_MOST_LAGS = 32
_PERIODS = [2**power for power in range(3, 13)]  # in pairs; memories are laid out in powers of two
_BLOCK_ROWS = 32


def guess_orientations(orientations: np.ndarray, cells: np.ndarray, others: NDArray[np.uint8]) -> np.ndarray:
    """A weighted vote, for each pair, of every predictor that beats chance. `cells` is mean values, rows x 2 x 8."""
    guesses = np.zeros(orientations.shape, np.float32)
    if not orientations.any():
        return guesses
    for predictor in _predictors(orientations, cells, others):
        predictor = predictor.reshape(orientations.shape) * (orientations != 0)
        score, energy = float((predictor * orientations).sum()), float((predictor * predictor).sum())
        if abs(score) > _SIGNIFICANT * math.sqrt(energy):
            guesses += predictor * (score / energy)
    return np.sign(guesses)


def predictable_rows(orientations: np.ndarray, guesses: np.ndarray) -> NDArray[np.bool_]:
    """The rows in and beside blocks that the guesses get right far too often, such as a noisy copy of other cells."""
    if not guesses.any():
        return np.zeros(len(guesses), np.bool_)
    starts = np.arange(0, len(guesses), _BLOCK_ROWS)
    scores = np.add.reduceat((orientations * guesses).sum(axis=1), starts)
    counts = np.add.reduceat(np.count_nonzero(orientations, axis=1), starts)
    widened = np.convolve(scores > _SIGNIFICANT * np.sqrt(counts), np.ones(3))[1:-1] > 0
    return np.repeat(widened, _BLOCK_ROWS)[: len(guesses)]


def guessing_probability(orientations: np.ndarray, guesses: np.ndarray) -> float:
    """An upper confidence bound on the chance of guessing one key bit."""
    count = np.count_nonzero(orientations)
    if not count:
        return 1.0
    unguessed = abs(int(orientations[guesses == 0].sum()))
    score = max(abs(int(orientations.sum())), float((orientations * guesses).sum()) + unguessed)
    return min(1.0, 0.5 + (score + _CONFIDENCE * math.sqrt(count)) / (2 * count))


def _predictors(orientations: np.ndarray, cells: np.ndarray, others: NDArray[np.uint8]) -> Iterator[np.ndarray]:
    flat = orientations.ravel()
    for period in _PERIODS:
        if 2 * period <= len(flat):
            table = np.pad(flat, (0, -len(flat) % period)).reshape(-1, period)
            yield np.sign(np.cumsum(table, axis=0, dtype=np.float32) - table).ravel()[: len(flat)]

    centred = (cells - cells.mean()).ravel()
    for lag in _telling_lags(orientations, centred):
        yield np.pad(centred[:-lag], (lag, 0)).reshape(cells.shape)[:, 0]

    for device in others:
        bits = np.unpackbits(device).astype(np.float32).reshape(cells.shape)
        yield bits[:, 0] - bits[:, 1]


def _telling_lags(orientations: np.ndarray, centred: np.ndarray) -> list[int]:
    """The distances back, in cells, at which a cell's value says most about a pair."""
    at_first_cells = np.pad(orientations, ((0, 0), (0, 8))).ravel().astype(np.float32)
    size = 2 << (len(centred) - 1).bit_length()
    spectrum = np.fft.rfft(at_first_cells, size) * np.fft.rfft(centred, size).conj()
    scores = abs(np.fft.irfft(spectrum, size)[1 : len(centred)])
    telling = np.flatnonzero(scores > _SIGNIFICANT_LAG * centred.std() * math.sqrt(np.count_nonzero(orientations)))
    return (telling[np.argsort(-scores[telling])[:_MOST_LAGS]] + 1).tolist()
