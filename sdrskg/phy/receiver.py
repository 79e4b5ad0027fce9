"""The streaming receiver: samples in any chunks to the same frames, in fixed memory.

Preambles are looked for all the time. One inside a frame may be a stronger frame, the next frame after lost samples, or
a chance pattern in the data, so both are read on until a check sum decides. Whatever waits for samples is due at a
position in the stream, and is served in that order, whatever the chunks. Frames come out in the order of their starts.
"""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from sdrskg.errors import InputError
from sdrskg.phy.buffer import SampleBuffer
from sdrskg.phy.demodulator import BATCH_SYMBOLS, Demodulator
from sdrskg.phy.detector import LAG, LOOK_BACK, Detector, Sighting
from sdrskg.phy.estimator import MAX_SHIFT
from sdrskg.phy.frame import Frame
from sdrskg.phy.grid import BACKOFF, BINS, HEAD, SYMBOL
from sdrskg.phy.synchroniser import EARLIEST, LATEST, synchronise

MAX_CFO_SUBCARRIERS = 10
_PLAIN_CFO_SUBCARRIERS = 2

_SLICE = 1 << 15  # samples taken in at once: they stay in the processor's cache
_SIGHTING_DUE = LATEST + MAX_SHIFT + HEAD - BACKOFF  # after its guessed start
_HISTORY = _SIGHTING_DUE - EARLIEST + LAG  # sightings queue in the order found, so one may wait for a later one
_CAPACITY = 2 * _SLICE + BATCH_SYMBOLS * SYMBOL + _HISTORY
_PADDING = np.zeros(48, np.complex64)
_SAME_FRAME = 40
_MAX_READINGS = 3  # a further one replaces the newest, so no sample is decoded more than three times
_DUE = attrgetter("due")


@dataclass(eq=False)
class _Reading:
    demodulator: Demodulator
    steps: Generator[int, None, Frame | None]
    due: int


class Receiver:
    """Decodes 802.11a/g frames, probes and split frames.

    The preamble resolves a carrier offset of two subcarriers (625 kHz at 20 MS/s). A larger `max_cfo_hz`, up to ten
    subcarriers, widens the search.

    Counters: `damaged_frames` failed a check sum or were overrun by another frame, `cut_frames` met a gap or the end,
    `newer_frames` were 802.11n or ac, and `non_finite_samples` were taken as zero. A damaged frame comes out, with
    `fcs_ok` false, only if it was read to its end and is legacy, or split with a good header. Damaged frames that
    overlap count as one.

    >>> from sdrskg.phy import legacy_waveform, with_fcs
    >>> receiver = Receiver()
    >>> [frame.payload for frame in receiver.push(legacy_waveform(with_fcs(b"hello"), 6)) + receiver.flush()]
    [b'hello']
    """

    def __init__(
        self, sample_rate_hz: float = 20e6, max_cfo_hz: float | None = None, *, keep_constellation: bool = False
    ) -> None:
        if not 0 < sample_rate_hz < math.inf:
            raise InputError(f"the sample rate must be a positive number of Hz, not {sample_rate_hz}")
        subcarriers = (max_cfo_hz or 0) * BINS / sample_rate_hz
        if not 0 <= subcarriers <= MAX_CFO_SUBCARRIERS:
            raise InputError(
                f"at {sample_rate_hz:g} S/s the carrier search reaches {MAX_CFO_SUBCARRIERS * sample_rate_hz / BINS:g} "
                f"Hz, not {max_cfo_hz:g}: raise the sample rate or use better clocks"
            )
        self.sample_rate_hz = sample_rate_hz
        self.damaged_frames = 0
        self.cut_frames = 0
        self.newer_frames = 0
        self.non_finite_samples = 0
        self._max_offset = 2 * math.pi * max(subcarriers, _PLAIN_CFO_SUBCARRIERS) / BINS
        self._keep_constellation = keep_constellation
        self._buffer = SampleBuffer(_CAPACITY, _HISTORY)
        self._restart(0)

    @property
    def position(self) -> int:
        """Samples pushed or skipped so far."""
        return self._buffer.end

    @property
    def warnings(self) -> list[str]:
        """The counters that are not zero, in words."""
        counts = (
            (self.non_finite_samples, "sample", "NaN or infinite, and taken as zero"),
            (self.damaged_frames, "frame", "damaged by noise, a collision or lost samples"),
            (self.cut_frames, "frame", "cut short by a gap or by the end of the samples"),
            (self.newer_frames, "frame", "802.11n or later, which is not decoded"),
        )
        return [f"{n} {thing}{' was' if n == 1 else 's were'} {fate}" for n, thing, fate in counts if n]

    def push(self, samples: np.ndarray) -> list[Frame]:
        """Take the next complex samples, at any scale, and return the frames that they complete."""
        samples = np.asarray(samples)
        if samples.ndim != 1 or samples.dtype.kind not in "cfiu":
            raise InputError(
                f"samples must be one row of complex numbers, not {samples.dtype} of shape {samples.shape}"
            )
        frames: list[Frame] = []
        for first in range(0, len(samples), _SLICE):
            needed_from = min((reading.demodulator.position for reading in self._readings), default=self.position)
            self.non_finite_samples += self._buffer.append(samples[first : first + _SLICE], needed_from)
            self._serve(frames)
        return frames

    def skip(self, count: int) -> list[Frame]:
        """Note a gap of `count` samples, and return the frames that can be finished without them."""
        if count < 0:
            raise InputError(f"cannot skip {count} samples: a stream only goes forward")
        return self._finish(int(count)) if count else []

    def flush(self) -> list[Frame]:
        """Note the end of the stream, and return the frames that can still be finished."""
        return self._finish(0)

    def _finish(self, gap: int) -> list[Frame]:
        end = self.position
        frames = []
        if self._readings or self._sightings:
            for frame in self.push(_PADDING):
                if frame.fcs_ok or frame.end <= end + BACKOFF:
                    frames.append(frame)
                else:
                    self.damaged_frames -= 1
                    self.cut_frames += 1
            self.cut_frames += bool(self._readings)
        self._restart(end + gap)
        return frames

    def _restart(self, position: int) -> None:
        self._buffer.restart(position)
        self._detector = Detector(position)
        self._last_start = self._explained_until = -math.inf
        self._sightings: deque[Sighting] = deque()
        self._readings: list[_Reading] = []  # in the order of their starts

    def _serve(self, frames: list[Frame]) -> None:
        buffer = self._buffer
        self._sightings += self._detector.scan(buffer.since(self._detector.position - LOOK_BACK))
        while True:
            sighting_due = self._sightings[0].start + _SIGHTING_DUE if self._sightings else math.inf
            reading = min(self._readings, key=_DUE) if self._readings else None
            if reading and reading.due <= min(buffer.end, sighting_due):
                try:
                    reading.due = next(reading.steps)
                except StopIteration as finished:
                    frames += self._conclude(reading, finished.value)
            elif sighting_due <= buffer.end:
                self._acquire(self._sightings.popleft())
            else:
                return

    def _is_known(self, start: int) -> bool:
        return start < self._explained_until or abs(start - self._last_start) < _SAME_FRAME

    def _acquire(self, sighting: Sighting) -> None:
        buffer = self._buffer
        if self._is_known(sighting.start):
            return
        guess = sighting.start - buffer.origin
        found, start, offset = synchronise(buffer.samples, guess, sighting.offset, sighting.period, self._max_offset)
        start += buffer.origin
        if not found or self._is_known(start):
            return
        demodulator = Demodulator(buffer, start, offset, self.sample_rate_hz, self._keep_constellation)
        if signal := demodulator.read_signal():
            self._last_start = start
            steps = demodulator.read_body(signal)
            self._readings[_MAX_READINGS - 1 :] = [_Reading(demodulator, steps, next(steps))]

    def _conclude(self, reading: _Reading, frame: Frame | None) -> list[Frame]:
        earlier = self._readings.index(reading)
        if frame and frame.fcs_ok:
            # It has overrun the frames that began before it, and what seemed to begin inside it was its own data.
            self.damaged_frames += earlier > 0
            self._readings.clear()
            self._explained_until = frame.end - 2 * SYMBOL
            return [frame]
        del self._readings[earlier]
        if earlier:
            return []  # perhaps only the data of the frame around it
        if reading.demodulator.newer_standard:
            self.newer_frames += 1
        else:
            self.damaged_frames += 1
        return [frame] if frame else []
