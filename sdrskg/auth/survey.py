"""From several reads of a device to the pairs of cells that may carry a key, and what each pair is worth.

A pair is the same bit of two neighbouring usable bytes. It is selected when its cells steadily differ, and its
key bit says which of them is the 1. Swapping the two cells changes neither the selection nor, in a memory whose cells
are alike, the probability. So neither bias nor the published selection tells Eve anything (von Neumann's trick).
Where cells are not alike, the predictors in `guessing` find out by how much.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sdrskg.auth.guessing import guess_orientations, guessing_probability, predictable_rows
from sdrskg.errors import InputError
from sdrskg.keygen.ledger import SECURITY_BITS

MIN_READS = 3
ENROLMENT_READS = 9
_OUTLIER_RATIO = 2.0
_OUTLIER_SAMPLE_BYTES = 16384
_MOST_DISTANCE = 0.35  # between reads of one device
_STEADY_SHARE = 0.7  # of the reads, by which one cell of a selected pair must outvote the other
_COPY_BYTES = 4
_FROZEN_BYTES = 64
_FROZEN_SURPRISE = 14  # a run in which this many cells should have flickered, and none did, was written by software


@dataclass(frozen=True)
class Survey:
    addresses: NDArray[np.intp]  # rows x 2: the two bytes that hold each row of eight pairs
    orientations: NDArray[np.int8] = field(repr=False)  # rows x 8: 1 for cells 1 0, -1 for 0 1, 0 if not selected
    guessing_probability: float  # Eve's chance at one key bit, at most
    patterned: bool  # some predictor beat chance, so some bits are easier to guess than others
    cell_errors: float  # the share of selected cells that a further read gets wrong
    reads: int
    outliers: tuple[int, ...]
    surveyed_bytes: int

    def entropy_bits(self, pairs: int) -> float:
        """The min-entropy of the key bits of so many selected pairs.

        Where there is only a slight bias, the likeliest word practically never occurs. The min-entropy is then
        smoothed: all but a share epsilon of words hold at most `likely` likely bits (Hoeffding's inequality).
        """
        chance = self.guessing_probability
        likely = pairs * chance + math.sqrt(pairs * SECURITY_BITS * math.log(2) / 2)
        if self.patterned or likely >= pairs:
            return pairs * math.log2(1 / chance)
        return -likely * math.log2(chance) - (pairs - likely) * math.log2(1 - chance)


def survey(reads: NDArray[np.uint8], other_devices: NDArray[np.uint8] | None = None) -> Survey:
    """Assess `reads` x bytes. One read of each of some `other_devices` shows what chips have in common."""
    outliers = outlier_reads(reads)
    size = reads.shape[1]
    reads = _distinct(np.delete(reads, outliers, axis=0))
    if len(reads) < MIN_READS:
        raise InputError(
            f"enrolment needs at least {MIN_READS} different reads that agree, and this PUF gave {len(reads)};"
            " record five or more, each after its own power-up"
        )
    if typical_distances(reads).min() > _MOST_DISTANCE:
        raise InputError("these reads differ too much to come from one PUF; give the reads of a single device")

    usable = np.flatnonzero(~(_copies(reads) | _frozen(reads)))
    addresses = usable[: len(usable) // 2 * 2].reshape(-1, 2)
    cells = np.unpackbits(reads, axis=1).view(np.int8).reshape(len(reads), size, 8)
    differences = cells.take(addresses[:, 0], axis=1) - cells.take(addresses[:, 1], axis=1)
    votes = differences.sum(axis=0, dtype=np.int16)
    orientations = _select(votes, len(reads))

    others = reads[:0] if other_devices is None else other_devices
    guesses = guess_orientations(orientations, addresses, cells.mean(axis=0, dtype=np.float32), others)
    kept = ~predictable_rows(orientations, guesses)
    errors = [_held_out_errors(read[kept], votes[kept], len(reads)) for read in differences]
    return Survey(
        addresses=addresses[kept],
        orientations=orientations[kept],
        guessing_probability=guessing_probability(orientations[kept], guesses[kept]),
        patterned=bool(guesses.any()),
        cell_errors=sum(errors) / len(errors),
        reads=len(reads),
        outliers=outliers,
        surveyed_bytes=size,
    )


def outlier_reads(reads: NDArray[np.uint8]) -> tuple[int, ...]:
    """The reads that lie far from most others, such as one taken before the memory had lost its contents."""
    if len(reads) < MIN_READS:
        return ()
    distances = typical_distances(reads)
    return tuple(np.flatnonzero(distances > _OUTLIER_RATIO * np.median(distances)).tolist())


def typical_distances(reads: NDArray[np.uint8]) -> np.ndarray:
    """Each read's median distance from the reads that are not copies of it, as a share of the cells."""
    sample = np.ascontiguousarray(reads[:, :: -(-reads.shape[1] // _OUTLIER_SAMPLE_BYTES)])
    medians = []
    for read in sample:
        distances = np.bitwise_count(sample ^ read).mean(axis=1) / 8
        distances = np.sort(distances[distances > 0])
        medians.append(distances[(len(distances) - 1) // 2] if len(distances) else 0.0)
    return np.array(medians)


def _distinct(reads: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return reads[list({read.tobytes(): index for index, read in enumerate(reads)}.values())]


def _select(votes: np.ndarray, read_count: int) -> NDArray[np.int8]:
    return (np.sign(votes) * (abs(votes) >= _STEADY_SHARE * read_count)).astype(np.int8)


def _held_out_errors(differences: np.ndarray, votes: np.ndarray, read_count: int) -> float:
    """The cell errors of one read among the pairs that the other reads would select."""
    selected = _select(votes - differences, read_count - 1)
    agreement = (selected * differences).sum() / max(np.count_nonzero(selected), 1)
    return float(1 - agreement) / 2


def _copies(reads: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Bytes that repeat earlier ones in most reads: mirrored addresses, fill patterns, overlapping transfers."""
    if reads.shape[1] < _COPY_BYTES:
        return np.zeros(reads.shape[1], np.bool_)
    first_seen = np.zeros(reads.shape[1] - _COPY_BYTES + 1, np.int32)
    for read in reads:
        words = np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(read, _COPY_BYTES)).view(np.uint32)
        first_seen[np.unique(words, return_index=True)[1]] += 1
    return np.convolve(2 * first_seen <= len(reads), np.ones(_COPY_BYTES)) > 0


def _frozen(reads: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Long runs without any noise. Start-up code wrote them, and Eve may have that code."""
    flickering = np.bitwise_count(np.bitwise_or.reduce(reads ^ reads[0]))
    run = min(math.ceil(_FROZEN_SURPRISE / flickering.mean()), _FROZEN_BYTES, len(flickering))
    return np.convolve(np.convolve(flickering, np.ones(run), "valid") == 0, np.ones(run)) > 0
