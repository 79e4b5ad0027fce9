"""The channel measurement that feeds the key, from a probe's keyed pilot symbols alone.

The preamble, which anyone can send, only places the FFT window and removes DC and the carrier offset.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sdrskg.errors import InputError
from sdrskg.phy.estimator import PREFIX_BASIS, PREFIX_ORDER
from sdrskg.phy.fields import PILOT_SYMBOLS
from sdrskg.phy.frame import Frame
from sdrskg.phy.grid import BINS, SUBCARRIERS, USED

PILOT_BYTES = USED * 2 // 8  # for each symbol

_QPSK = (np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / math.sqrt(2)).astype(np.complex64)
_QPSK_OF_BYTE = _QPSK[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
_BASIS = PREFIX_BASIS.astype(np.complex128)
_LEFT_OUT_TERMS = np.arange(USED - PREFIX_ORDER, 0, -1)
# What may be left out, in noise variances, before it counts as channel: four deviations above the noise's own mean.
_LEFT_OUT_LIMIT = _LEFT_OUT_TERMS + 4 * np.sqrt(2 * _LEFT_OUT_TERMS)
_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class ProbeMeasurement:
    """`csi` (52) is in the scale of the samples. Its phase and mean delay are arbitrary; its magnitudes are reciprocal.

    `noise_variance` is the mean over its entries. Smoothing confines that noise to `dimensions` of the 52, so
    neighbours share it: an average over many subcarriers behaves as if it were 52 / `dimensions` times larger.
    `snr_db` is that of the samples, over the whole band.
    """

    csi: np.ndarray = field(repr=False)
    noise_variance: float
    snr_db: float
    dimensions: int = USED


def pilots_from_bytes(raw: bytes) -> np.ndarray:
    """QPSK pilots, symbols x 52, from 13 bytes for each of 2 to 16 symbols."""
    if len(raw) // PILOT_BYTES not in PILOT_SYMBOLS:
        raise InputError(f"pilots take {PILOT_BYTES} bytes for each of 2 to 16 symbols, not {len(raw)} bytes")
    return _QPSK_OF_BYTE[np.frombuffer(raw, np.uint8, len(raw) // PILOT_BYTES * PILOT_BYTES)].reshape(-1, USED)


def measure_probe(frame: Frame, pilots: np.ndarray) -> ProbeMeasurement:
    """Measure the channel, given the pilots that the sender should have used. Any others show up as noise."""
    if frame.pilot_symbols is None:
        raise InputError(f"a {frame.kind} frame has no pilot symbols: only a probe can be measured")
    if frame.pilot_symbols.shape != np.shape(pilots):
        raise InputError(f"the probe has pilots of shape {frame.pilot_symbols.shape}, not {np.shape(pilots)}")
    looks = _align(frame.pilot_symbols.astype(np.complex128) / pilots)
    count = len(looks)
    mean = looks.sum(axis=0) / count
    scatter = looks - mean
    # Each fitted phase, and the drift, take half a complex degree of freedom.
    freedom = (count - 1) * (USED - 0.5) - 0.5
    noise = np.vdot(scatter, scatter).real / freedom / count + _FLOOR * np.vdot(mean, mean).real / USED

    # A fixed subspace treats both ends of the link alike. It grows only where it would cut into the channel.
    terms = _BASIS @ mean
    left_out = np.cumsum(np.abs(terms[: PREFIX_ORDER - 1 : -1]) ** 2)[::-1]
    fits = np.flatnonzero(left_out <= noise * _LEFT_OUT_LIMIT)
    order = PREFIX_ORDER + int(fits[0]) if len(fits) else USED
    if order < USED:
        noise = (noise * freedom + left_out[fits[0]]) / (freedom + USED - order)
    csi = terms[:order] @ _BASIS[:order]

    power = (np.vdot(csi, csi).real - order * noise) / USED
    snr = power / (noise * count) * USED / BINS if noise > 0 else 0.0
    return ProbeMeasurement(
        csi.astype(np.complex64), float(noise) * order / USED, 10 * math.log10(max(snr, 1e-3)), order
    )


def _align(looks: np.ndarray) -> np.ndarray:
    """Undo each symbol's common phase and the sample clock's drift, either of which would shrink the average."""
    looks *= np.exp(-1j * np.angle(looks @ looks[len(looks) // 2].conj()))[:, None]
    mean = looks.sum(axis=0) / len(looks)
    power = np.abs(mean) ** 2
    if not 0 < power.sum() < math.inf:
        return looks
    times = np.arange(len(looks)) - (len(looks) - 1) / 2
    frequencies = SUBCARRIERS - power @ SUBCARRIERS / power.sum()
    across = (looks * mean.conj()).imag
    drift = times @ across @ frequencies / (times @ times * (power @ frequencies**2) + _FLOOR * power.sum())
    phases = across.sum(axis=1) / power.sum()
    return looks * np.exp(-1j * (phases[:, None] + drift * times[:, None] * frequencies))
