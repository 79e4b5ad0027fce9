import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg import phy
from sdrskg.errors import InputError
from sdrskg.link.loading import Loader
from sdrskg.radio.profile import LinkSettings, load_profile
from sdrskg.schedule.bit_loading import CODES
from tools.bench_schedule import transfer

STEERING = np.exp(-2j * np.pi * np.outer(np.r_[-26:0, 1:27], np.arange(6)) / 64)
REQUIREMENTS = [{}, {"theta": 100.0}, {"theta": 1e6}, {"deadline_s": 0.01, "outage": 1e-3}]


def fading(rng):
    return STEERING @ (rng.normal(size=6) + 1j * rng.normal(size=6)) / np.sqrt(12)


def settled(csi, snr_db, **settings):
    loader = Loader(LinkSettings(**settings))
    for _ in range(3):
        loader.observe(csi, 10 ** (-snr_db / 10))
    return loader


def data_bits(subcarrier_map):
    return sum(subcarrier_map.bits) * CODES[subcarrier_map.code_rate].rate


def powers(subcarrier_map):
    return 10 ** (np.array(subcarrier_map.power_db) / 10) * (np.array(subcarrier_map.bits) > 0)


@given(
    st.integers(0, 1000),
    st.floats(-30, 70),
    st.sampled_from([12, 24, 48]),
    st.integers(1, 48),
    st.integers(0, 8100),
    st.integers(0, 8000),
    st.sampled_from(REQUIREMENTS),
)
def test_every_map_can_be_sent_within_its_band_and_power(seed, snr_db, width, groups, data_bytes, side_bytes, delay):
    loader = settled(fading(np.random.default_rng(seed)), snr_db, data_subcarriers=width, map_groups=groups, **delay)
    for subcarrier_map, side in (
        (loader.data_map(data_bytes), 0),
        (loader.sealed_map(data_bytes, side_bytes), side_bytes),
        (loader.safe_map(data_bytes, side_bytes), side_bytes),
    ):
        assert phy.split_samples(subcarrier_map, data_bytes, side) > 0
        assert set(np.flatnonzero(subcarrier_map.bits)) <= set(range(24 - width // 2, 24 + width // 2))
        assert powers(subcarrier_map).sum() <= width + 1e-6


def test_bits_follow_the_snr_up_to_the_fastest_rate():
    rates = [data_bits(settled(np.ones(52), snr_db).data_map(1500)) for snr_db in range(0, 30, 4)]
    assert rates == sorted(rates)
    assert (rates[0], rates[-1]) == (24, 216)


def test_a_dead_half_of_the_band_gives_its_power_to_the_other():
    subcarrier_map = settled(np.r_[np.full(26, 1e-3), np.ones(26)], 12).data_map(1500)
    assert not any(subcarrier_map.bits[:24])
    assert min(subcarrier_map.bits[24:]) >= 4
    assert set(subcarrier_map.power_db[24:]) == {2}


def test_a_channel_that_is_new_each_time_gets_a_flat_map():
    rng, loader = np.random.default_rng(0), Loader(LinkSettings())
    for _ in range(50):
        loader.observe(csi := fading(rng), 0.03)
    assert np.ptp(loader.data_map(1500).bits) <= 2 < np.ptp(settled(csi, 15).data_map(1500).bits)


@pytest.mark.parametrize("delay", REQUIREMENTS[:2])
def test_the_sealed_map_takes_no_more_values_than_the_ledger_pays_for(delay):
    rng, maps = np.random.default_rng(0), set()
    for _ in range(300):
        loader = settled(fading(rng), rng.uniform(0, 40), map_groups=1, **delay)
        loader.observe(fading(rng), 10 ** rng.uniform(-4, 0))
        loader.report(8, rng.integers(9))
        maps.add(loader.sealed_map(200, 500))
    assert 2 < len(maps) <= 2**loader.sealed_map_bits == 8


def test_sealed_maps_are_equal_where_the_levels_are():
    rng, seen = np.random.default_rng(0), {}
    for _ in range(300):
        loader = settled(fading(rng), rng.uniform(10, 25), map_groups=2, theta=100.0)
        levels = tuple(loader._levels(loader._sealed_forecast()))
        assert max(levels) < 8
        assert seen.setdefault(levels, loader.sealed_map(200, 500)) == loader.sealed_map(200, 500)
    assert 10 < len(seen) <= 2**loader.sealed_map_bits


def test_the_safe_map_ignores_the_channel_and_is_all_there_is_before_a_measurement():
    fresh = Loader(LinkSettings())
    assert settled(fading(np.random.default_rng(0)), 30).safe_map(200, 500) == fresh.safe_map(200, 500)
    for csi, noise in ((np.zeros(52), 1), (np.full(52, np.nan), 1), (np.ones(52), np.nan)):
        fresh.observe(csi, noise)
    assert fresh.sealed_map(200, 500) == fresh.safe_map(200, 500)
    assert fresh.data_map(1500) == fresh.safe_map(1500, 0)


@pytest.mark.parametrize(("data_bytes", "side_bytes"), [(200, 200), (200, 700), (1500, 300), (200, 2000)])
def test_both_streams_end_at_nearly_the_same_time(data_bytes, side_bytes):
    subcarrier_map = settled(fading(np.random.default_rng(1)), 20).sealed_map(data_bytes, side_bytes)
    bits, side = np.array(subcarrier_map.bits), np.array(subcarrier_map.side)
    longer = max(data_bytes / bits[~side].sum(), side_bytes / bits[side].sum())
    assert longer < 1.05 * (data_bytes + side_bytes) / bits.sum()


def test_losses_slow_the_link_and_successes_bring_it_back():
    loader = settled(np.ones(52), 15)
    before = data_bits(loader.data_map(1500))
    for _ in range(3):
        loader.report(8, 0)
    assert data_bits(loader.data_map(1500)) < 0.7 * before
    for _ in range(25):
        loader.report(8, 8)
    assert data_bits(loader.data_map(1500)) >= before


@pytest.mark.parametrize("delay", [{"theta": 300.0}, {"deadline_s": 2e-4, "outage": 1e-3}])
def test_a_delay_requirement_moves_power_to_weak_subcarriers_and_weak_frames(delay):
    slope = np.geomspace(0.35, 1.7, 52)
    filled, inverted = (powers(settled(slope, 15, **each).data_map(1500)) for each in ({}, delay))
    assert filled[:12].mean() <= filled[-12:].mean()
    assert inverted[:12].mean() > 2 * inverted[-12:].mean()

    loader, spent = Loader(LinkSettings(**delay)), []
    for gain in 1 + 0.6 * np.sin(np.arange(400) * 2 * np.pi / 40):
        loader.observe(np.full(52, np.sqrt(gain)), 0.03)
        spent.append((gain, powers(loader.data_map(1500)).mean()))
    assert np.corrcoef(np.transpose(spent))[0, 1] < -0.5
    assert 0.7 < np.mean(spent, axis=0)[1] <= 1


@pytest.mark.parametrize("delay", [{"deadline_s": 1.0}, {"outage": 0.1}, {"theta": 1.0, **REQUIREMENTS[3]}])
def test_half_or_double_delay_requirements_are_refused(delay):
    with pytest.raises(InputError, match="deadline_s"):
        Loader(LinkSettings(**delay))


def test_bit_loading_beats_the_best_fixed_rates_in_the_office_at_15_db():
    profile = load_profile("sim-office").changed({"channel.snr_db": 15})
    loaded, *fixed = (transfer(profile, 7, 0.2, rate_mbps)["received"] for rate_mbps in (None, 24, 36))
    assert loaded > max(fixed)
