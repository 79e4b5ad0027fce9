from itertools import product

import numpy as np
import pytest

from sdrskg import phy
from sdrskg.schedule.bit_loading import CODES, LOADS, Ladder, confusions
from sdrskg.schedule.forecast import ChannelTracker, Forecast


def complex_noise(rng, size):
    return (rng.normal(size=size) + 1j * rng.normal(size=size)) / np.sqrt(2)


def test_the_mean_over_a_forecast_agrees_with_drawing_from_it():
    snr = np.abs(np.sqrt(20) + np.sqrt(5) * complex_noise(np.random.default_rng(0), 200_000)) ** 2
    drawn = confusions(Forecast(snr, 0.0, 1.0), np.ones(1)).mean(axis=1)
    assert confusions(Forecast(np.array([20.0]), 5.0, 1.0), np.ones(1))[:, 0] == pytest.approx(drawn, rel=0.03)


def test_no_loading_of_as_many_bits_is_less_confused_than_the_ladder():
    confusion = confusions(Forecast(np.array([3.0, 10, 30, 90]), 0.0, 1.0), np.ones(4))
    least = {}
    for choice in product(range(len(LOADS)), repeat=4):
        bits = LOADS[list(choice)]
        least[bits.sum()] = min(least.get(bits.sum(), np.inf), bits @ confusion[choice, range(4)])
    ladder = Ladder(confusion, 1)
    for rung, total in enumerate(ladder.coded_bits):
        assert ladder.bits(rung).sum() == total
        assert ladder.confusion[rung] * total == pytest.approx(least[total])


@pytest.mark.parametrize(("load", "code_rate"), [(2, "1/2"), (4, "1/2"), (4, "3/4"), (6, "2/3"), (6, "3/4")])
def test_the_real_modem_fails_within_about_a_db_of_where_the_model_says(load, code_rate):
    rng = np.random.default_rng(load)
    snrs = np.geomspace(1, 1000, 300)
    confusion = confusions(Forecast(snrs, 0.0, 1.0), np.ones(1))[LOADS.tolist().index(load)]
    threshold = snrs[np.argmax(confusion < CODES[code_rate].limit)]
    waveform = phy.split_waveform(phy.SubcarrierMap([load] * 48, [0] * 48, [False] * 48, code_rate), rng.bytes(1000))
    burst = np.tile(np.pad(waveform, 200), 30)

    def delivered(offset_db):
        # The noise spreads over 64 bins and the signal over 52.
        noise = np.sqrt(64 / 52 / threshold / 10 ** (offset_db / 10)) * complex_noise(rng, len(burst))
        return sum(frame.fcs_ok for frame in phy.Receiver().push((burst + noise).astype(np.complex64)))

    assert delivered(-1.2) < 20
    assert delivered(1.2) >= 27


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99, 1.0])
def test_the_tracker_learns_how_stale_a_measurement_gets(correlation):
    rng, tracker = np.random.default_rng(0), ChannelTracker()
    channel = complex_noise(rng, 2000)
    for _ in range(30):
        channel = correlation * channel + np.sqrt(1 - correlation**2) * complex_noise(rng, 2000)
        tracker.observe(np.abs(channel), 0.01)
    forecast = tracker.forecast()
    assert forecast.long_term_snr == pytest.approx(100, rel=0.1)
    assert forecast.scatter == pytest.approx(100 * (1 - correlation**2), rel=0.2)
