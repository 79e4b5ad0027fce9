import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from sdrskg.channel import BlockFading, JakesFading
from sdrskg.channel.fading import SEGMENT_CYCLES


def trace(fading, times_s):
    return np.array([fading.at(seconds) for seconds in times_s], np.complex128)


@pytest.fixture(scope="module")
def walk():
    """Two minutes at 10 Hz, ten samples a Doppler cycle, on a grid that is not the model's own."""
    return trace(JakesFading(32, 10.0, seed=1), 0.0037 + np.arange(12_000) * 0.01)


def test_autocorrelation_is_bessels(walk):
    lags = np.arange(60)
    measured = [np.mean(walk[lag:] * walk[: len(walk) - lag].conj()) for lag in lags]
    np.testing.assert_allclose(measured, special.j0(2 * np.pi * 0.1 * lags), atol=0.02)


def test_magnitudes_are_rayleigh_and_phases_uniform(walk):
    sparse = walk[::54].ravel()
    assert stats.kstest(abs(sparse), stats.rayleigh(scale=0.5**0.5).cdf).statistic < 0.02
    assert stats.kstest(np.angle(sparse), stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.02


def test_level_crossing_rate_is_rices(walk):
    above = abs(walk) > 1
    per_second = np.sum(above[1:] & ~above[:-1]) / (120 * walk.shape[1])
    assert per_second == pytest.approx(np.sqrt(2 * np.pi) * 10 * np.exp(-1), rel=0.04)


def test_taps_are_independent(walk):
    np.testing.assert_allclose(walk.conj().T @ walk / len(walk), np.eye(32), atol=0.12)


def test_nothing_repeats_at_long_lags(walk):
    spectrum = np.fft.fft(walk, 2 * len(walk), axis=0)
    correlation = np.fft.ifft(np.mean(abs(spectrum) ** 2, axis=1))[: len(walk)] / len(walk)
    assert abs(correlation[1000:]).max() < 0.05


def test_the_past_predicts_no_more_than_it_must():
    """Sampled at the Nyquist rate, Jakes' spectrum leaves a share e / pi of each value new (Kolmogorov-Szego).

    A predictor fitted to one realisation would foresee a sum of up to 64 sinusoids without error.
    """
    gains = trace(JakesFading(1, 10.0, seed=2), np.arange(8000) * 0.05)[:, 0]
    past = linalg.hankel(gains[:-64], gains[-65:-1])
    residual = gains[64:] - past @ np.linalg.lstsq(past, gains[64:])[0]
    assert np.mean(abs(residual) ** 2) / np.mean(abs(gains) ** 2) == pytest.approx(np.e / np.pi, abs=0.04)


def test_segments_join_smoothly():
    edge_s = SEGMENT_CYCLES / 2 / 10.0
    gains = trace(JakesFading(8, 10.0, seed=3), edge_s + np.arange(-200, 200) * 1e-4)
    assert abs(np.diff(gains, 2, axis=0)).max() < 3e-4  # (2 pi doppler step)^2 is 4e-5


@pytest.mark.parametrize("make", [lambda: JakesFading(3, 9.7, seed=5), lambda: BlockFading(3, 0.005, seed=5)])
@given(times_s=st.lists(st.floats(-100, 1e5), min_size=2, max_size=8))
def test_a_value_does_not_depend_on_what_was_asked_before(make, times_s):
    np.testing.assert_array_equal(trace(make(), times_s), trace(make(), times_s[::-1])[::-1])


def test_seeds_and_names_give_other_channels():
    values = [JakesFading(1, 10, seed, name).at(1.0)[0] for seed in (0, -1, 2**80) for name in ("a", "b")]
    assert len(set(values)) == 6


def test_without_doppler_nothing_moves():
    gains = trace(JakesFading(4, 0.0, seed=1), [0, 1, 1e4])
    assert (gains == gains[0]).all() and gains.all()


def test_hours_of_fading_take_no_more_memory_than_seconds():
    fading = JakesFading(2, 10.0, seed=1)
    tracemalloc.start()
    trace(fading, np.arange(0, 7200, 60.0))
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < 500_000


def test_blocks_are_independent_and_rayleigh():
    gains = trace(BlockFading(8, 0.005, seed=1), np.arange(2000) * 0.005)
    assert stats.kstest(abs(gains).ravel(), stats.rayleigh(scale=0.5**0.5).cdf).statistic < 0.015
    for lag in (1, 2, 128):
        assert abs(np.mean(gains[lag:] * gains[:-lag].conj())) < 0.025


@given(st.integers(1, 20_000_000))
def test_the_first_sample_of_a_block_belongs_to_it(block):
    fading = BlockFading(1, 0.005, seed=1)
    before, first, last = trace(fading, (block * 100_000 + np.array([-1, 0, 99_999])) / 20e6)
    assert before != first == last
