"""What Bob says in public while probing: a disclosed probe, or word that a probe was spoilt."""

from collections import deque
from statistics import median

import numpy as np

from sdrskg.errors import InputError, MalformedError
from sdrskg.keygen import wire

MAX_NUMBER = 1 << 17
MAX_SUBCARRIERS = 56  # two bytes each must fit a note
_DISCLOSURE_GROWTH = 5  # the gap to the next disclosed probe is a fifth of the time so far
_SPOILT_RATIO = 5.0
_NOISE_HISTORY = 31


def _schedule() -> np.ndarray:
    numbers = [0]
    while numbers[-1] < MAX_NUMBER:
        numbers.append(numbers[-1] + max(1, numbers[-1] // _DISCLOSURE_GROWTH))
    return np.array(numbers)


# Fixed in advance, so Alice knows what was said even if she did not hear it. Its gaps grow, so whatever the channel's
# pace, the disclosed probes sample all of the run and take a dwindling share of it.
DISCLOSED = _schedule()


class ProbeLog:
    """One side's magnitudes by probe number, and which of them interference has spoilt."""

    def __init__(self) -> None:
        self.magnitudes: dict[int, np.ndarray] = {}
        self.spoilt: set[int] = set()
        self.last = -1
        self._noise: deque[tuple[float, float]] = deque(maxlen=_NOISE_HISTORY)

    def add(self, number: int, csi: np.ndarray, noise_variance: float) -> None:
        magnitudes = np.abs(csi).astype(float)
        width = len(self.magnitudes.get(self.last, magnitudes.ravel()))
        if magnitudes.shape != (width,) or not 1 <= width <= MAX_SUBCARRIERS:
            raise InputError(f"every probe must have the same 1 to {MAX_SUBCARRIERS} subcarriers")
        if not self.last < number < MAX_NUMBER:
            raise InputError(f"probe numbers must rise from 0 and stay below {MAX_NUMBER:,}; start a new stream")
        self.magnitudes[number], self.last = magnitudes, number
        power, noise = float(magnitudes @ magnitudes), float(np.mean(noise_variance))
        if not (0 < power < np.inf and 0 <= noise < np.inf):
            self.magnitudes[number] = np.zeros(width)
            self.spoilt.add(number)
            return
        # A fade raises only the relative noise, and a peak under phase noise only the absolute.
        self._noise.append((noise, noise / power))
        usual, usual_relative = (median(column) for column in zip(*self._noise, strict=True))
        if noise > _SPOILT_RATIO * usual and noise / power > _SPOILT_RATIO * usual_relative:
            self.spoilt.add(number)

    def trace(self, numbers: np.ndarray) -> np.ndarray:
        """Probes x subcarriers up to the last of `numbers`, with NaN rows for all others."""
        rows = np.array([self.magnitudes[number] for number in numbers.tolist()])
        trace = np.full((numbers[-1] + 1, rows.shape[1]), np.nan)
        trace[numbers] = rows
        return trace


def write_note(number: int, magnitudes: np.ndarray | None) -> bytes:
    """With no magnitudes, it says that the probe was spoilt."""
    if magnitudes is None:
        return wire.numbers(number)
    peak = np.float32(magnitudes.max())
    levels = np.rint(np.minimum(magnitudes / peak, 1) * 0xFFFF).astype(">u2")
    return wire.numbers(number) + np.array(peak, ">f4").tobytes() + levels.tobytes()


def read_note(note: bytes) -> tuple[int, np.ndarray | None]:
    reader = wire.Reader(note)
    number = reader.number(most=MAX_NUMBER - 1)
    if not reader.left:
        return number, None
    peak = float(np.frombuffer(reader.take(4), ">f4")[0])
    if (
        not 0 < peak < np.inf
        or reader.left % 2
        or not 0 < reader.left <= 2 * MAX_SUBCARRIERS
        or number not in DISCLOSED
    ):
        raise MalformedError("a calibration note does not parse")
    return number, np.frombuffer(reader.take(reader.left), ">u2") * (peak / 0xFFFF)
