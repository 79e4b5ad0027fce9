import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sdrskg.channel import FrontEnd, ImpairmentSettings
from sdrskg.channel.front_end import _mix, _mixer

COUNT = 1 << 15
TONE = np.exp(2j * np.pi * 1001 * np.arange(COUNT) / COUNT)


def make(snr_db=100, seed=1, **settings):
    return FrontEnd("alice", ImpairmentSettings(**settings), 20e6, snr_db, seed)


def db(amplitude):
    return 20 * np.log10(abs(amplitude))


def test_a_perfect_transmitter_changes_nothing():
    samples = TONE.astype(np.complex64)
    sent = make().transmit(samples)
    np.testing.assert_array_equal(sent, samples)
    assert not np.shares_memory(sent, samples)


@pytest.mark.parametrize("snr_db", [-10, 0, 25])
def test_snr_and_level(snr_db):
    received = make(snr_db, level_dbfs=-15).receive(TONE)
    gain = np.mean(received * TONE.conj())
    assert db(gain / np.std(received - gain * TONE)) == pytest.approx(snr_db, abs=0.3)
    assert db(np.std(received)) == pytest.approx(-15, abs=0.1)


def test_noise_is_white_and_gaussian():
    front_end = make(10)
    noise = front_end.receive(np.zeros(COUNT)) / front_end.noise_rms
    assert stats.kstest(noise.view(np.float32) * np.sqrt(2), "norm").statistic < 0.007
    assert abs(np.mean(noise[1:] * noise[:-1].conj())) < 0.02
    assert abs(np.mean(noise**2)) < 0.02


def test_a_stream_may_be_cut_anywhere():
    settings = {"snr_db": 10, "converter_bits": 12, "dc_dbfs": -30}
    cut = make(**settings)
    pieces = [cut.receive(piece) for piece in np.split(TONE, [0, 1, 700])]
    np.testing.assert_array_equal(np.concatenate(pieces), make(**settings).receive(TONE))


@pytest.mark.parametrize("direction", ["transmit", "receive"])
def test_image_rejection(direction):
    spectrum = np.fft.fft(getattr(make(image_rejection_db=33), direction)(TONE))
    assert db(spectrum[1001] / spectrum[-1001]) == pytest.approx(33, abs=0.01)


def test_carrier_leak_and_dc():
    front_end = make(carrier_leak_db=-30, dc_dbfs=-45)
    assert db(front_end.transmit(TONE).mean()) == pytest.approx(-30, abs=0.01)
    assert db(front_end.receive(TONE).mean()) == pytest.approx(-45, abs=0.01)


def test_clipping_shrinks_a_gaussian_signal_by_bussgangs_factor():
    signal = np.random.default_rng(1).normal(0, 0.5**0.5, 2 * COUNT).view(complex)
    sent = make(clip_db=3).transmit(signal)
    assert np.vdot(signal, sent).real / np.vdot(signal, signal).real == pytest.approx(
        2 * stats.norm.cdf(10 ** (3 / 20)) - 1, abs=0.004
    )


def test_twelve_bits_give_74_db_and_saturate():
    front_end = make(converter_bits=12, level_dbfs=-0.01)
    received = front_end.receive(TONE)
    assert -db(np.std(received - front_end.receive_gain * TONE)) == pytest.approx(6.02 * 12 + 1.76, abs=0.3)
    codes = front_end.receive(3 * TONE).view(np.float32) * 2048
    assert (codes == np.round(codes)).all() and (codes.min(), codes.max()) == (-2048, 2047)


def test_ripple_from_peak_to_trough():
    front_end = make(ripple_db=1.5)
    for taps in (front_end.transmit_filter, front_end.receive_filter):
        assert np.ptp(db(np.fft.fft(taps, 1024))) == pytest.approx(1.5, abs=0.001)


def test_drawn_errors_fill_their_ranges():
    radios = [make(seed=seed, clock_ppm=25, gain_error_db=2, level_dbfs=0) for seed in range(300)]
    for errors in (
        [radio.clock_ppm / 25 for radio in radios],
        [db(radio.transmit(TONE[:1])[0]) / 2 for radio in radios],
        [db(radio.receive(TONE[:1])[0]) / 2 for radio in radios],
    ):
        assert stats.kstest(errors, stats.uniform(-1, 2).cdf).statistic < 0.1


def test_burst_jitter():
    front_end = make(delay_jitter_samples=4, gain_jitter_db=0.5)
    delays, gains = np.transpose([front_end.burst_jitter() for _ in range(2000)])
    assert stats.kstest(delays, stats.uniform(0, 4).cdf).statistic < 0.04
    assert np.std(db(gains)) == pytest.approx(0.5, rel=0.05)


@given(st.integers(0, 70), st.complex_numbers(max_magnitude=0.5), st.complex_numbers(max_magnitude=0.5), st.booleans())
def test_the_kernel_matches_numpy(count, image, offset, rounding):
    signal = np.random.default_rng(count).normal(size=2 * count).astype(np.float32).view(np.complex64)
    expected = (0.7 * (signal + image * signal.conj()) + offset).view(np.float32)
    if rounding:
        expected = np.clip(expected, -1, 127 / 128)
    parts = signal.view(np.float32).copy()
    _mix(parts, _mixer(0.7, image, offset), 1.0, 128.0 if rounding else 0.0)
    np.testing.assert_allclose(parts, expected, atol=1e-5 + rounding / 256)
