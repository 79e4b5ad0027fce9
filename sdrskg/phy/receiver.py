"""The streaming receiver: samples in any chunks to the same frames, in fixed memory.

Preambles are looked for all the time, also inside a frame. Two things can be waiting for samples: the next preamble and
the frame being read. Each is due at a position in the stream, and they are served in that order, whatever the chunks.
"""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass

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
_TAKEOVER_SNR_DB = 0.0  # a weaker preamble does not cost the frame around it


@dataclass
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
    `fcs_ok` false, only if it was read to its end and is legacy, or split with a good header.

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
            needed_from = self._reading.demodulator.position if self._reading else self._buffer.end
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
        if self._reading or self._sightings:
            for frame in self.push(_PADDING):
                if frame.fcs_ok or frame.end <= end + BACKOFF:
                    frames.append(frame)
                else:
                    self.damaged_frames -= 1
                    self.cut_frames += 1
            self.cut_frames += self._reading is not None
        self._restart(end + gap)
        return frames

    def _restart(self, position: int) -> None:
        self._buffer.restart(position)
        self._detector = Detector(position)
        self._last_start = -math.inf
        self._sightings: deque[Sighting] = deque()
        self._reading: _Reading | None = None

    def _serve(self, frames: list[Frame]) -> None:
        buffer = self._buffer
        self._sightings += self._detector.scan(buffer.since(self._detector.position - LOOK_BACK))
        while True:
            sighting_due = self._sightings[0].start + _SIGHTING_DUE if self._sightings else math.inf
            if self._reading and self._reading.due <= min(buffer.end, sighting_due):
                self._read_on(self._reading, frames)
            elif sighting_due <= buffer.end:
                self._acquire(self._sightings.popleft())
            else:
                return

    def _acquire(self, sighting: Sighting) -> None:
        buffer = self._buffer
        if abs(sighting.start - self._last_start) < _SAME_FRAME:
            return
        guess = sighting.start - buffer.origin
        found, start, offset = synchronise(buffer.samples, guess, sighting.offset, sighting.period, self._max_offset)
        start += buffer.origin
        if not found or abs(start - self._last_start) < _SAME_FRAME:
            return
        new = Demodulator(buffer, start, offset, self.sample_rate_hz, self._keep_constellation)
        if self._reading and new.snr_db < _TAKEOVER_SNR_DB:
            return
        if signal := new.read_signal():
            self.damaged_frames += self._reading is not None
            self._last_start = start
            steps = new.read_body(signal)
            self._reading = _Reading(new, steps, next(steps))

    def _read_on(self, reading: _Reading, frames: list[Frame]) -> None:
        try:
            reading.due = next(reading.steps)
        except StopIteration as finished:
            self._reading = None
            frame = finished.value
            if reading.demodulator.newer_standard:
                self.newer_frames += 1
            elif not (frame and frame.fcs_ok):
                self.damaged_frames += 1
            if frame:
                frames.append(frame)
