"""A small channel for the modem's tests, written apart from the project's simulator."""

import numpy as np
from scipy import fft

from sdrskg.phy import POWER_STEPS_DB, Receiver, SubcarrierMap, legacy_waveform, with_fcs

SUBCARRIERS = np.r_[-26:0, 1:27]


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def noisy(rng, samples, snr_db):
    return samples + gaussian(rng, len(samples)) * 10 ** (-snr_db / 20)


def padded(samples, before=200, after=200):
    return np.concatenate([np.zeros(before), samples, np.zeros(after)])


def shifted(samples, subcarriers):
    return samples * np.exp(2j * np.pi * subcarriers / 64 * np.arange(len(samples)))


def delayed(samples, delay):
    return fft.ifft(fft.fft(samples) * np.exp(-2j * np.pi * fft.fftfreq(len(samples)) * delay))


def clocked(samples, ppm):
    """As a receiver whose clock is fast by `ppm`, a multiple of 8, would sample them."""
    size = 125_000 * (1 + len(samples) // 125_000)
    spectrum = fft.fft(samples, size)
    longer = np.zeros(size + size * ppm // 10**6, complex)
    half = size // 2 - 100
    longer[:half], longer[-half:] = spectrum[:half], spectrum[-half:]
    return fft.ifft(longer)[: len(samples) + 100]


def rayleigh_taps(rng, count):
    taps = gaussian(rng, count)
    return taps / np.linalg.norm(taps)


def response(taps):
    return fft.fft(taps, 64)[SUBCARRIERS]


def random_frame(rng, rate_mbps, size):
    psdu = with_fcs(rng.bytes(size - 4))
    return psdu, legacy_waveform(psdu, rate_mbps, int(rng.integers(1, 128)))


def random_map(rng):
    bits, side = rng.choice([0, 1, 2, 4, 6], 48), rng.random(48) < 0.3
    bits[:2], side[:2] = 2, (False, True)
    return SubcarrierMap(bits, rng.choice(POWER_STEPS_DB, 48), side, str(rng.choice(["1/2", "2/3", "3/4"])))


def receive(samples, chunk=None, receiver=None):
    receiver = receiver or Receiver()
    chunk = chunk or len(samples) + 1
    frames = [
        frame for first in range(0, len(samples), chunk) for frame in receiver.push(samples[first : first + chunk])
    ]
    return frames + receiver.flush()


def intact(samples, **options):
    return [frame.psdu for frame in receive(samples, **options) if frame.fcs_ok]
