"""Each compiled inner loop against a plain NumPy twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from sdrskg.phy import RATES_MBPS, detector, equaliser, estimator, fourier, grid, legacy_waveform, synchroniser, viterbi
from sdrskg.phy.fields import seed_of, whitening
from sdrskg.phy.layout import legacy_layout
from tests.phy.air import SUBCARRIERS, gaussian, noisy, padded, random_frame, rayleigh_taps, shifted

seeds = st.integers(0, 10**6)
TAPS = [[int(digit) for digit in f"{generator:07b}"] for generator in (0o133, 0o171)]
GRAY_LEVELS = {1: [-1, 1], 2: [-3, -1, 3, 1], 3: [-7, -5, -1, -3, 7, 5, 1, 3]}  # by label, from the standard's tables
LOADS = dict(zip(RATES_MBPS, (1, 1, 2, 2, 4, 4, 6, 6), strict=True))
STOLEN = {9: [3, 4], 18: [3, 4], 36: [3, 4], 54: [3, 4], 48: [3, 7, 11]}


def bits_of(raw):
    return np.unpackbits(np.frombuffer(raw, np.uint8), bitorder="little").astype(int)


def encode(bits):
    return np.stack([np.convolve(bits, taps)[: len(bits)] % 2 for taps in TAPS], axis=1).ravel()


def data_points(psdu, rate, seed):
    """The DATA field, step by step as the standard describes it."""
    load, symbols = LOADS[rate], -(-(22 + 8 * len(psdu)) // (4 * rate))
    bits = np.zeros(symbols * 4 * rate, int)
    bits[16 : 16 + 8 * len(psdu)] = bits_of(psdu)
    bits ^= np.resize(grid.scrambler_bits(seed), len(bits))
    bits[16 + 8 * len(psdu) :][:6] = 0
    coded = np.delete(encode(bits).reshape(-1, 12 if rate == 48 else 6), STOLEN.get(rate, []), axis=1).reshape(
        symbols, -1
    )
    size, s = 48 * load, max(load // 2, 1)
    j = np.arange(size)
    i = s * (j // s) + (j + 16 * j // size) % s  # the standard's DEinterleaver
    labels = coded[:, 16 * i - (size - 1) * (16 * i // size)].reshape(symbols, 48, -1, s) @ (1 << np.arange(s))[::-1]
    levels = np.array(GRAY_LEVELS[s])[labels]
    return levels[..., 0] if load == 1 else levels @ [1, 1j] / np.sqrt(2 * (4**s - 1) / 3)


@given(st.binary(min_size=1, max_size=200), st.sampled_from(RATES_MBPS), st.integers(1, 127))
def test_encoder_and_mapper(psdu, rate, seed):
    spectra = np.fft.fft(legacy_waveform(psdu, rate, seed)[400:].reshape(-1, 80)[:, 16:]) * np.sqrt(52) / 64
    assert np.abs(spectra[:, SUBCARRIERS[grid.DATA_INDEX]] - data_points(psdu, rate, seed)).max() < 1e-5


def test_every_scrambler_seed_is_recovered():
    assert [seed_of(int(whitening(seed)[0])) for seed in range(128)] == list(range(128))


def best_path_metric(pairs):
    registers = np.arange(128)
    signs = 2 * ((registers[:, None] >> np.arange(7) & 1) @ np.transpose(TAPS) % 2) - 1
    metrics = np.where(np.arange(64) == 0, 0, -np.inf)
    for pair in pairs:
        metrics = (metrics[registers >> 1] + signs @ pair).reshape(2, 64).max(axis=0)
    return metrics[0]


@pytest.mark.parametrize("kind", ["random", "saturated", "clean", "one error"])
@given(seeds, st.sampled_from(RATES_MBPS))
def test_viterbi_finds_a_best_path_and_never_overflows(kind, seed, rate):
    rng = np.random.default_rng(seed)
    wiring, limit, count = legacy_layout(rate).data, viterbi.SOFT_LIMIT, int(rng.integers(1, 500))
    steps = np.arange(2 * (count + 6))
    where = steps // len(wiring.slots) * wiring.period * grid.SLOTS + wiring.slots[steps % len(wiring.slots)]
    soft = rng.integers(-limit, limit + 1, where.max() + 1).astype(np.int16)
    if kind == "saturated":
        soft = np.sign(soft) * limit
    if kind in ("clean", "one error"):
        soft[where] = limit * (2 * encode(np.r_[rng.integers(0, 2, count), [0] * 6]) - 1)
    if kind == "one error":
        soft[rng.choice(where[-int(rng.choice([14, len(where)])) :])] *= -1
    soft[:: grid.SLOTS] = 0
    path = encode(np.r_[bits_of(viterbi.decode(soft, wiring, count))[:count], [0] * 6])
    assert (2 * path - 1) @ soft[where] == best_path_metric(soft[where].reshape(-1, 2))


@given(st.binary(min_size=8, max_size=800))
def test_zeroing_of_non_finite_samples(raw):
    samples = np.frombuffer(raw[: len(raw) // 8 * 8] + bytes([255] * 8), np.complex64).copy()
    bad = ~np.isfinite(samples)
    expected = np.where(bad, 0, samples)
    assert detector.zero_non_finite(samples.view(np.float32)) == bad.sum()
    assert np.array_equal(samples, expected)


def a_frame_on_air(seed, rate=6):
    rng = np.random.default_rng(seed)
    offset = rng.uniform(-1.8, 1.8)
    clean = np.convolve(padded(random_frame(rng, rate, 60)[1], 400, 400), rayleigh_taps(rng, int(rng.integers(1, 9))))
    return (noisy(rng, shifted(clean, offset), rng.uniform(8, 30)) + 2).astype(np.complex64), offset * 2 * np.pi / 64


@given(seeds)
def test_detector(seed):
    samples, _ = a_frame_on_air(seed)
    blocks = samples[64 : len(samples) // 16 * 16].astype(complex).reshape(-1, 16)
    blocks -= blocks.mean(axis=1, keepdims=True)
    blocks /= np.linalg.norm(blocks, axis=1, keepdims=True)
    sightings = detector.Detector(64).scan(samples)
    for period, products, lead in ((16, 8, 0), (64, 5, 160)):
        lag = period // 16
        averages = sliding_window_view((blocks[lag:] * blocks[:-lag].conj()).sum(axis=1), products).mean(axis=1)
        first = (400 + lead - 64) // 16 - 3
        peak = first + np.argmax(np.abs(averages[first : first + 8]))
        expected = pytest.approx((64 + 16 * peak - lead, np.angle(averages[peak]) / period, period), abs=1e-9)
        assert any(tuple(sighting) == expected for sighting in sightings)


@given(seeds)
def test_synchroniser(seed):
    samples, offset = a_frame_on_air(seed)
    span = samples[400 - 48 + 192 :][:240].astype(complex)
    turned = (span - span.mean()) * np.exp(-1j * offset * np.arange(240))
    power = np.abs(np.correlate(turned[:-64] + turned[64:], grid.LONG_SYMBOL)) ** 2
    start = 400 - 48 + np.argmax(power)

    def repetition(first, count):
        a, b = (part - part.mean() for part in (samples[first:][:count], samples[first + 64 :][:count]))
        return 2 * np.vdot(a, b) / (np.vdot(a, a) + np.vdot(b, b)) * np.exp(-64j * offset)

    fine = offset + np.angle(repetition(start + 172, 76) + 0.75 * repetition(start + 32, 56)) / 64
    alias = offset + 2 * np.pi / 16
    assert synchroniser.synchronise(samples, 400, alias, 16, 0.6) == (True, start, pytest.approx(fine, abs=1e-6))


def advanced(channel, samples):
    return channel * np.exp(2j * np.pi * SUBCARRIERS * samples / 64)


def plain_estimate(window, offset):
    def spectra(samples):
        halves = np.fft.fft((samples * np.exp(-1j * offset * np.arange(128))).reshape(2, 64))[:, SUBCARRIERS]
        return advanced([[0.5, 0.5], [0.5, -0.5]] @ halves * grid.LONG_TRAINING[SUBCARRIERS], 16)

    def noise_and_middle(mean, difference):
        noise = (
            np.vdot(difference, difference).real - np.vdot(mean, difference).imag ** 2 / np.vdot(mean, mean).real
        ) / 50.5
        profile = np.abs([advanced(mean, delay) @ estimator._TAPER for delay in range(64)]) ** 2
        profile = np.maximum(profile - 3 * noise * np.sum(estimator._TAPER**2), 0)
        return noise, min(range(-12, 13), key=lambda middle: profile @ np.roll(estimator._DELAY_COST, middle))

    gain = np.sqrt(52) / 64 / window.std()
    seen, tone = spectra((window - window.mean()) * gain), spectra(np.ones(128))
    middle = noise_and_middle(*seen)[1]
    rough, spike = (np.r_[estimator.PREFIX_BASIS[24:] @ advanced(pair[0], middle), pair[1]] for pair in (seen, tone))
    left = np.vdot(spike, rough) / (np.vdot(spike, spike).real + 4)
    seen -= left * tone
    noise, middle = noise_and_middle(*seen)
    centred = advanced(seen[0], middle)

    halves = centred.reshape(2, 26)
    delay = np.angle(np.vdot(halves[:, 2:], halves[:, :-2])) * 64 / (4 * np.pi)
    fits = []
    for basis, shift in ((estimator.PREFIX_BASIS, 0), (estimator._POLYNOMIALS, delay)):
        terms = basis @ advanced(centred, shift)
        for order in range(1, 53):
            cost = np.sum(np.abs(terms[order:]) ** 2) + 2.5 * noise * order
            fits.append((cost, order, advanced(terms[:order] @ basis[:order], -shift)))
    _, order, channel = min(fits, key=lambda fit: fit[0])
    return channel, middle, window.mean() + left / gain, gain, 2 * noise, order


@given(seeds)
def test_estimator(seed):
    samples, offset = a_frame_on_air(seed)
    channel = np.empty(52, np.complex64)
    start, dc, gain, _, noise, order = estimator.estimate(samples, 402, offset, channel, np.empty((7, 64), complex))
    expected, *figures = plain_estimate(samples[402 + 176 :][:128].astype(complex), offset)
    assert [start - 402, dc, gain, noise, order] == pytest.approx(figures, rel=1e-4)
    assert channel == pytest.approx(expected, abs=1e-4)


@given(seeds, st.integers(0, 500), st.integers(1, 9))
def test_windows_and_their_transform(seed, first, count):
    samples, offset = a_frame_on_air(seed)
    spectra = np.empty((count, 64), np.complex64)
    fourier.transform(samples, first, 2 + 1j, 0.5, offset, spectra)
    windows = samples[first:][: 80 * count].reshape(count, 80)[:, :64]
    assert np.abs(spectra - np.fft.fft((windows - (2 + 1j)) * 0.5 * np.exp(-1j * offset * np.arange(64)))).max() < 1e-4


class PlainKalman:
    def __init__(self, variances, wander):
        self.covariance, self.wander, self.rate = np.diag(variances), np.diag(wander), 0.0

    def correction(self, error, variance):
        step = np.array([[1, 1], [0, 1]])
        ahead = step @ self.covariance @ step.T + self.wander
        self.gains = ahead[0] / (ahead[0, 0] + variance)
        self.covariance = ahead - np.outer(self.gains, ahead[0])
        self.rate += self.gains[1] * error
        return self.gains[0] * error


def plain_soft_bits(spectra, channel, noise, step):
    """The tracker for 64-QAM on a channel that holds no surprises: no slip, no burst, no noisy subcarrier."""
    k, data = SUBCARRIERS, grid.DATA_INDEX
    common = PlainKalman([noise / 52, noise / 52 + 0.02**2], [0.02**2, 0.001**2])
    slope = PlainKalman([noise / 52 / 500, equaliser._CLOCK_VARIANCE], [1e-9, 1e-13])
    growth, evidence, planes = 0.0, 8, []
    for symbol, seen in enumerate(spectra):
        channel = channel * (1 + growth) * np.exp(1j * (common.rate + slope.rate * k))
        decided = grid.PILOT_VALUES[k] * grid.PILOT_POLARITY[symbol] + 0j
        nearest = np.clip(2 * np.floor((seen / channel)[data].view(float) / step / 2) + 1, -7, 7)
        decided[data] = step * nearest.view(complex)
        model = channel * decided
        energy, moment = np.sum(np.abs(model) ** 2), np.sum(np.abs(k * model) ** 2)
        along = (seen - model) * model.conj()
        measured = (np.sum(np.abs(seen - model) ** 2) - abs(along.sum()) ** 2 / energy) / 52
        now, noise = max(noise, measured / 1.5), noise + (measured - noise) / 8
        phase = common.correction(along.sum().imag / energy, now / energy)
        tilt = slope.correction(k @ along.imag / moment, now / moment)
        grown = common.gains[0] * along.sum().real / energy
        growth = 0.9 * growth + 0.05 * grown
        channel = channel * (1 + grown) * np.exp(1j * (phase + tilt * k))

        level = np.minimum(32 * np.abs(channel * step) ** 2 / now, 128 * noise / now)
        axes = (seen / channel / step).view(float).reshape(52, 2).T
        distances = np.stack([axes, 4 - np.abs(axes), 2 - np.abs(4 - np.abs(axes))], axis=1)
        planes.append(np.clip(distances.reshape(6, 52) * level, -500, 500)[:, data])
        evidence = min(evidence + 1, 32)
        channel = channel + min(noise / now, 1) / evidence * (seen - channel * decided) * decided.conj()
    return np.array(planes)


@given(seeds)
def test_equaliser(seed):
    rng = np.random.default_rng(seed)
    points = np.zeros((10, 52), complex)
    points[:, grid.DATA_INDEX] = data_points(rng.bytes(260), 54, 1)
    points += grid.PILOT_VALUES[SUBCARRIERS] * grid.PILOT_POLARITY[:10, None]
    channel = rng.uniform(0.7, 1.3, 52) * np.exp(2j * np.pi * rng.random(52))
    drift = np.exp(np.arange(10)[:, None] * (0.002 + 0.01j + 0.0002j * SUBCARRIERS))
    spectra = np.zeros((10, 64), np.complex64)
    spectra[:, SUBCARRIERS] = points * advanced(channel, -8) * drift + 0.035 * gaussian(rng, 10, 52)

    soft, levels = np.empty(10 * grid.SLOTS, np.int16), legacy_layout(54).levels
    track = equaliser.new_track()
    equaliser.begin(track, channel.astype(np.complex64), 0.0, 80, 0.002, 13)
    equaliser.equalise(track, spectra, levels, 0, 0, soft, False)
    plain = plain_soft_bits(
        np.array(spectra[:, SUBCARRIERS], complex, order="C"), advanced(channel, -8), 0.002, 42**-0.5
    )
    assert np.abs(soft.reshape(10, 6, 64)[:, :, grid.DATA_BINS] - plain).max() < 1.1
    assert not soft[:: grid.SLOTS].any()
