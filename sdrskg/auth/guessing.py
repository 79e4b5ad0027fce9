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
_PERIODS_BYTES = [2**power for power in range(11)]  # memories are laid out in powers of two
_BLOCK_ROWS = 32


def guess_orientations(
    orientations: np.ndarray, addresses: np.ndarray, cells: np.ndarray, others: NDArray[np.uint8]
) -> np.ndarray:
    """A weighted vote, for each pair, of every predictor that beats chance.

    `cells` holds the mean value of every cell, bytes x 8, with those that no pair uses: Eve may learn from them too.
    """
    guesses = np.zeros(orientations.shape, np.float32)
    if not orientations.any():
        return guesses
    for predictor in _predictors(orientations, addresses, cells, others):
        predictor = predictor * (orientations != 0)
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
    count = int(np.count_nonzero(orientations))
    if not count:
        return 1.0
    unguessed = abs(int(orientations[guesses == 0].sum()))
    score = max(abs(int(orientations.sum())), float((orientations * guesses).sum()) + unguessed)
    return min(1.0, 0.5 + (score + _CONFIDENCE * math.sqrt(count)) / (2 * count))


def _predictors(
    orientations: np.ndarray, addresses: np.ndarray, cells: np.ndarray, others: NDArray[np.uint8]
) -> Iterator[np.ndarray]:
    first, second = addresses.T
    in_place = np.zeros(cells.shape, np.float32)  # each orientation at the address of its pair's first cell
    in_place[first] = orientations
    for period in _PERIODS_BYTES:
        if 2 * period <= len(cells):
            table = np.pad(in_place, ((0, -len(cells) % period), (0, 0))).reshape(-1, period, 8)
            yield np.sign(np.cumsum(table, axis=0) - table).reshape(-1, 8)[first]

    centred = (cells - cells.mean()).ravel()
    for lag in _telling_lags(in_place.ravel(), centred):
        yield np.pad(centred[:-lag], (lag, 0)).reshape(-1, 8)[first]

    for device in others:
        bits = np.unpackbits(device).reshape(-1, 8).astype(np.float32)
        yield bits[first] - bits[second]


def _telling_lags(in_place: np.ndarray, centred: np.ndarray) -> list[int]:
    """The distances back, in cells, at which a cell's value says most about a pair."""
    size = 2 << (len(centred) - 1).bit_length()
    spectrum = np.fft.rfft(in_place, size) * np.fft.rfft(centred, size).conj()
    scores = abs(np.fft.irfft(spectrum, size)[1 : len(centred)])
    telling = np.flatnonzero(scores > _SIGNIFICANT_LAG * centred.std() * math.sqrt(np.count_nonzero(in_place)))
    return (telling[np.argsort(-scores[telling])[:_MOST_LAGS]] + 1).tolist()
