"""One frame, from its preamble to its check sums."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from sdrskg.phy import equaliser, fields, viterbi
from sdrskg.phy.buffer import SampleBuffer
from sdrskg.phy.estimator import estimate
from sdrskg.phy.fields import DEFAULT_SEED, FCS_BYTES, SERVICE_BYTES, Signal
from sdrskg.phy.fourier import transform
from sdrskg.phy.frame import Frame
from sdrskg.phy.grid import (
    AXIS_PLANES,
    BACKOFF,
    BINS,
    DATA_BINS,
    LONG_START,
    PREAMBLE,
    PREFIX,
    SLOTS,
    SUBCARRIERS,
    SYMBOL,
    USED,
    USED_BINS,
)
from sdrskg.phy.layout import ROBUST_MBPS, Layout, Wiring, legacy_layout, split_layout

# Symbols transformed at once. Between batches the window follows the clock, which at 80 ppm drifts by 1.2 samples.
BATCH_SYMBOLS = 192
_MAX_MOVE = 4
_SYMBOL_MICROSECONDS = 4  # at 20 MS/s
_UNDO_BACKOFF = np.exp(2j * np.pi * BACKOFF * SUBCARRIERS / BINS).astype(np.complex64)
_SCRAMBLER_REPEATS = 66  # enough for the longest stream
_scramblers: dict[int, np.ndarray] = {}


class Demodulator:
    """Reads the preamble when made. The samples up to the end of SIGNAL must be in the buffer.

    Methods that need later samples are generators. They yield the position up to which the buffer must be filled
    before they go on, and they need nothing before `position`.
    """

    def __init__(
        self, buffer: SampleBuffer, path_start: int, offset: float, sample_rate_hz: float, keep_constellation: bool
    ) -> None:
        self._buffer = buffer
        self._offset = self._tracked_offset = offset
        self._sample_rate_hz = sample_rate_hz
        self._points: list[np.ndarray] | None = [] if keep_constellation else None
        self._channel = np.empty(USED, np.complex64)
        work = np.empty((7, BINS), np.complex128)
        start, self._dc, self._gain, power, self._noise, order = estimate(
            buffer.samples, path_start - buffer.origin, offset, self._channel, work
        )
        self._start = start + buffer.origin
        self._snr_db = 10 * math.log10(power / self._noise * USED / BINS)
        self.position = self._start + PREAMBLE + PREFIX - BACKOFF  # of the next window
        self.newer_standard = False
        self._symbol = 0
        self._skipped = 0
        self._track = equaliser.new_track()
        lead = self.position - (path_start + LONG_START - PREFIX)
        equaliser.begin(self._track, self._channel, offset, lead, self._noise, order)

    def read_signal(self) -> Signal | None:
        robust = legacy_layout(ROBUST_MBPS)
        soft = np.empty(SLOTS, np.int16)
        self._equalise(robust, 1, soft)
        return fields.parse_signal(viterbi.decode(soft, robust.data, fields.SIGNAL_BITS).tobytes())

    def read_body(self, signal: Signal) -> Generator[int, None, Frame | None]:
        """The frame, or None if it is of a newer standard, or claims to be ours and no check sum bears that out."""
        return {"legacy": self._legacy, "probe": self._probe, "split": self._split}[signal.kind](signal)

    def _legacy(self, signal: Signal) -> Generator[int, None, Frame | None]:
        layout, size = legacy_layout(signal.rate_mbps), SERVICE_BYTES + signal.length
        soft = yield from self._soft_bits(layout, layout.data.symbols(size))
        scrambled = viterbi.decode(soft, layout.data, 8 * size)
        psdu = _descramble(scrambled, fields.seed_of(int(scrambled[0])))[SERVICE_BYTES:]
        intact = fields.fcs_ok(psdu)
        self.newer_standard = not intact and signal.rate_mbps == ROBUST_MBPS and _turned_bpsk(soft)
        return None if self.newer_standard else self._frame(signal, signal.rate_mbps, psdu, intact)

    def _probe(self, signal: Signal) -> Generator[int, None, Frame | None]:
        yield self._window_end(signal.pilot_symbols)
        pilots = self._spectra(signal.pilot_symbols).take(USED_BINS, axis=1) * (_UNDO_BACKOFF * self._scale)
        self._skipped = signal.pilot_symbols
        psdu = yield from self._robust_bytes(signal.length)
        return self._frame(signal, ROBUST_MBPS, psdu, True, pilot_symbols=pilots) if fields.fcs_ok(psdu) else None

    def _split(self, signal: Signal) -> Generator[int, None, Frame | None]:
        header = fields.parse_split_header((yield from self._robust_bytes(signal.length)))
        if header is None:
            return None
        subcarrier_map, data_bytes, side_bytes, symbols = header
        layout = split_layout(subcarrier_map)
        soft = yield from self._soft_bits(layout, symbols)
        data, side = _stream(soft, layout.data, data_bytes), _stream(soft, layout.side, side_bytes)
        rate_mbps = (layout.data.bits_per_symbol + layout.side.bits_per_symbol) / _SYMBOL_MICROSECONDS
        intact = fields.fcs_ok(data) and fields.fcs_ok(side)
        return self._frame(signal, rate_mbps, data, intact, side=side[:-FCS_BYTES], subcarrier_map=subcarrier_map)

    def _robust_bytes(self, size: int) -> Generator[int, None, bytes]:
        layout = legacy_layout(ROBUST_MBPS)
        soft = yield from self._soft_bits(layout, layout.data.symbols(size))
        return _descramble(viterbi.decode(soft, layout.data, 8 * size), DEFAULT_SEED)

    def _soft_bits(self, layout: Layout, symbols: int) -> Generator[int, None, np.ndarray]:
        soft = np.empty(symbols * SLOTS, np.int16)
        if self._points is not None:
            self._points.clear()
        for done in range(0, symbols, BATCH_SYMBOLS):
            count = min(BATCH_SYMBOLS, symbols - done)
            yield self._window_end(count)
            late = self._equalise(layout, count, soft[done * SLOTS :])
            if done + count < symbols and 0.5 < abs(late) < math.inf:
                move = max(-_MAX_MOVE, min(round(late), _MAX_MOVE))
                equaliser.move_window(self._track, move)
                self.position += move
        return soft

    def _window_end(self, symbols: int) -> int:
        return self.position + symbols * SYMBOL - PREFIX

    def _spectra(self, symbols: int) -> np.ndarray:
        spectra = np.empty((symbols, BINS), np.complex64)
        transform(
            self._buffer.samples, self.position - self._buffer.origin, self._dc, self._gain, self._offset, spectra
        )
        self.position += symbols * SYMBOL
        self._symbol += symbols
        return spectra

    def _equalise(self, layout: Layout, symbols: int, soft: np.ndarray) -> float:
        first, skipped, self._skipped = self._symbol, self._skipped, 0
        spectra = self._spectra(symbols)
        keep = self._points is not None
        offset, late = equaliser.equalise(self._track, spectra, layout.levels, first, skipped, soft, keep)
        if math.isfinite(offset):
            self._tracked_offset = offset
        if self._points is not None:
            self._points.append(spectra[:, DATA_BINS])
        return late

    @property
    def _scale(self) -> float:
        """From the FFT's output back to the scale of the samples."""
        return USED**0.5 / BINS / self._gain

    def _frame(self, signal: Signal, rate_mbps: float, psdu: bytes, intact: bool, **more: Any) -> Frame:
        scale = self._scale
        return Frame(
            kind=signal.kind,
            start=max(self._start, 0),
            end=self.position - (PREFIX - BACKOFF),
            rate_mbps=rate_mbps,
            psdu=psdu,
            fcs_ok=intact,
            snr_db=self._snr_db,
            cfo_hz=self._tracked_offset * self._sample_rate_hz / (2 * math.pi),
            csi=self._channel * scale,
            noise_variance=self._noise * scale**2,
            constellation=np.concatenate(self._points) if self._points else None,
            **more,
        )


def _turned_bpsk(soft: np.ndarray) -> bool:
    """802.11n and ac pose as 6 Mb/s, and then send one of the next two symbols on Q instead of I."""
    planes = np.abs(soft[: 2 * SLOTS].reshape(-1, 2 * AXIS_PLANES, BINS)).sum(axis=2)
    return bool(np.any(planes[:, AXIS_PLANES] > 2 * planes[:, 0]))


def _stream(soft: np.ndarray, wiring: Wiring, size: int) -> bytes:
    """One stream of a split frame, with its FCS."""
    if not size:
        return fields.with_fcs(b"")
    return _descramble(viterbi.decode(soft, wiring, 8 * (size + FCS_BYTES)), DEFAULT_SEED)


def _descramble(scrambled: np.ndarray, seed: int) -> bytes:
    if seed not in _scramblers:
        _scramblers[seed] = np.tile(fields.whitening(seed), _SCRAMBLER_REPEATS)
    return (scrambled ^ _scramblers[seed][: len(scrambled)]).tobytes()
