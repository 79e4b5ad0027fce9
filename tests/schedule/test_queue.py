import math

import numpy as np
import pytest

from sdrskg.schedule import Setting, delay_outage, simulate_queue
from sdrskg.schedule.queue import waiting_frames


def test_delays_agree_with_serving_bit_by_bit():
    service = np.random.default_rng(0).choice([0, 0.3, 1.1, 3.7], 300)
    waiting, expected = [], {}
    for frame, capacity in enumerate(service):
        waiting.append([frame, 1.0])
        left = capacity
        while waiting and waiting[0][1] <= left + 1e-12:
            arrived, size = waiting.pop(0)
            left -= size
            expected[arrived] = max(frame - arrived - left / capacity, 0)
        if waiting:
            waiting[0][1] -= left
    delays = waiting_frames(service * (1 + 1e-10), 1.0)
    assert delays == pytest.approx([expected[frame] for frame in range(len(expected))], abs=1e-6)
    assert delays.max() > 3


@pytest.mark.parametrize(("subcarriers", "snr_db", "theta"), [(4, 10, 0.5), (12, 5, 1), (12, 5, 10), (64, 10, 5)])
def test_the_tail_decays_with_theta(subcarriers, snr_db, theta):
    result = simulate_queue(Setting(subcarriers, snr_db, beta=0.1), theta, frames=150_000)
    assert result.tail_exponent == pytest.approx(theta, rel=0.15)
    for deadline, outage in zip(result.delays_frames, result.outages, strict=True):
        predicted = delay_outage(theta, result.arrival_rate, deadline, result.busy_probability)
        assert 0.3 * predicted < outage < 2 * predicted


def test_a_lighter_load_shortens_the_tail():
    assert simulate_queue(Setting(12, 5, beta=0.1), 1, frames=50_000, load=0.95).tail_exponent > 1.5


@pytest.mark.parametrize(("subcarriers", "theta", "cause"), [(12, 1e-4, "more frames"), (1, 1, "always empty")])
def test_a_tail_that_was_not_seen_is_not_reported(subcarriers, theta, cause):
    result = simulate_queue(Setting(subcarriers, 5), theta, frames=5000)
    assert math.isnan(result.tail_exponent)
    assert cause in result.reason
