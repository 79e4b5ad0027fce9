"""Reconciliation in one message, for a key that protects data before Bob has said a word."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.special import ndtr

from sdrskg.keygen.belief import Belief, doubt
from sdrskg.keygen.layout import bits_of
from sdrskg.keygen.polar import PolarCode, syndrome_bits
from sdrskg.keygen.quantisers import Uniform

QUANTISER = Uniform(width=1.5)
TAIL = 0.002
_FAILURE = 0.01  # of each plane, if the mismatch is as large as Alice allows for
_PLAIN_ENTROPY = 0.93
_STRAY_ENTROPY = 0.002  # the first plane that Gaussian errors never reach still gets a little, for wild ones
_MAX_DECODINGS = 24
_MAX_WORDS = 64


def _plane_entropies() -> list[float]:
    """Bob's doubt about each plane of the uniform quantiser, given those below, for errors of unit deviation."""
    offsets = QUANTISER.width * (np.arange(-16, 17) - (np.arange(16)[:, None] + 0.5) / 16)
    mass = np.diff(ndtr(offsets), axis=1)
    joint = [0.0]
    for plane in range(5):
        shares = mass.reshape(len(mass), -1, 2 << plane).sum(axis=1)
        joint.append(-float(np.mean(np.sum(shares * np.log2(shares + 1e-300), axis=1))))
    return [*(round(entropy, 3) for entropy in np.diff(joint) if entropy > _STRAY_ENTROPY), _STRAY_ENTROPY]


_ENTROPIES = _plane_entropies()


def _planes(depth: np.ndarray) -> list[tuple[slice, float, int]]:
    """For each plane with a syndrome: its place among all bits, its entropy, and the syndrome's length."""
    planes, start = [], 0
    for plane, entropy in enumerate(_ENTROPIES[: depth.max()]):
        length = int(np.sum(depth > plane))
        count = length if entropy > _PLAIN_ENTROPY else syndrome_bits(length, entropy, _FAILURE)
        planes.append((slice(start, start + length), entropy, count))
        start += length
    return planes


def syndrome_bytes(depth: np.ndarray) -> int:
    return math.ceil(sum(count for _, _, count in _planes(depth)) / 8)


def syndrome(bits: np.ndarray, depth: np.ndarray) -> bytes:
    parts = [
        bits[place] if count == len(bits[place]) else PolarCode(len(bits[place]), entropy).syndrome(bits[place], count)
        for place, entropy, count in _planes(depth)
    ]
    return np.packbits(np.concatenate(parts)).tobytes()


def recover(
    belief: Belief, packed: bytes, mask: np.ndarray, confirmed: Callable[[np.ndarray], bool]
) -> np.ndarray | None:
    """Alice's masked bits, or None. It goes back to a lower plane's next candidate a bounded number of times."""
    planes = _planes(belief.depth)
    syndromes = np.split(np.unpackbits(np.frombuffer(packed, np.uint8)), np.cumsum([count for _, _, count in planes]))
    budget = iter(range(_MAX_DECODINGS))

    def words(known: np.ndarray, plane: int) -> Iterator[np.ndarray]:
        if plane == len(planes):
            yield bits_of(belief.nearest(known, plane), belief.depth) ^ mask
            return
        place, entropy, count = planes[plane]
        candidates = syndromes[plane][None]
        if count < len(mask[place]):
            if next(budget, None) is None:
                return
            llr = belief.llr(known, plane)
            code = PolarCode(len(llr), entropy)
            candidates = code.decode(np.where(mask[place], -llr, llr), syndromes[plane])
            if doubt(llr)[0] < 0.1:  # with so little doubt, the rest of the list is not worth the budget
                candidates = candidates[:2]
        for candidate in candidates:
            yield from words(belief.learn(known, plane, candidate ^ mask[place]), plane + 1)

    return next(filter(confirmed, islice(words(np.zeros(len(belief.depth), np.int64), 0), _MAX_WORDS)), None)
