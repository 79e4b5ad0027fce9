import numpy as np
import pytest
from scipy import constants, special, stats

from sdrskg.channel import ChannelSettings, Room
from sdrskg.errors import InputError


def make_room(carrier_hz=2.45e9, seed=1, **settings):
    return Room(ChannelSettings(**{"block_s": 1.0, "taps": 16, "decay_db_per_tap": 0, **settings}), carrier_hz, seed)


def trace(room, sender="alice", receiver="bob", count=1500):
    return np.array([room.taps(sender, receiver, seconds) for seconds in range(count)], np.complex128)


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1].real


def test_both_directions_are_one_channel():
    room = make_room(block_s=None, static_share=0.3, line_of_sight_share=0.2)
    np.testing.assert_array_equal(trace(room, count=20), trace(room, "bob", "alice", count=20))


def test_doppler_is_speed_over_wavelength():
    assert make_room(block_s=None, speed_m_s=1.5).doppler_hz == pytest.approx(1.5 * 2.45e9 / constants.c)


def test_tap_powers_decay_and_sum_to_one():
    powers = np.mean(abs(trace(make_room(taps=4, decay_db_per_tap=10 * np.log10(2)), count=4000)) ** 2, axis=0)
    np.testing.assert_allclose(powers, np.array([8, 4, 2, 1]) / 15, rtol=0.06)


def test_a_line_of_sight_gives_rice():
    magnitudes = abs(trace(make_room(taps=1, line_of_sight_share=0.8), count=4000)[:, 0])
    sigma = np.sqrt(0.2 / 2)
    assert stats.kstest(magnitudes, stats.rice(np.sqrt(0.8) / sigma, scale=sigma).cdf).statistic < 0.025


@pytest.mark.parametrize("seed", range(3))
def test_the_static_share_is_the_power_of_the_mean(seed):
    taps = trace(make_room(seed=seed, taps=6, static_share=0.6, line_of_sight_share=0.3))
    assert np.sum(abs(taps.mean(axis=0)) ** 2) == pytest.approx(0.9, abs=0.03)
    assert np.sum(taps.var(axis=0)) == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 0),
        ({"eve_correlation": 0.8}, 0.8),
        ({"eve_correlation": 1.0}, 1),
        ({"eve_correlation": 0.5, "eve_distance_m": 0.001}, 0.5),
        *(({"eve_distance_m": d}, special.j0(2 * np.pi * d * 2.45e9 / constants.c)) for d in (0.01, 0.07, 0.4, 30)),
    ],
)
def test_eves_correlation(settings, expected):
    room = make_room(**settings)
    bobs, eves = trace(room), trace(room, "alice", "eve")
    assert room.eve_correlation == pytest.approx(expected, abs=1e-9)
    assert correlation(bobs, eves) == pytest.approx(expected, abs=0.02)
    assert np.mean(abs(eves) ** 2) * 16 == pytest.approx(1, abs=0.03)
    assert abs(correlation(bobs, trace(room, "bob", "eve"))) < 0.02


@pytest.mark.parametrize(
    ("carrier_hz", "reported", "tolerance"), [(433e6, 0.97, 0.01), (915e6, 0.87, 0.03), (2.45e9, 0.38, 0.1)]
)
def test_antennas_two_centimetres_apart_spoil_reciprocity(carrier_hz, reported, tolerance):
    """`reported` comes from an independent simulation, which is a little kinder than Clarke's model at 2.45 GHz."""
    room = make_room(carrier_hz, antenna_spacing_m=0.02)
    there, back = abs(trace(room)), abs(trace(room, "bob", "alice"))
    clarke = special.j0(2 * np.pi * 0.02 * carrier_hz / constants.c) ** 4
    assert correlation(there**2, back**2) == pytest.approx(clarke, abs=0.02)
    assert correlation(there, back) == pytest.approx(reported, abs=tolerance)


def test_a_reflector_acts_between_alice_and_bob_only():
    plain, room = make_room(taps=3), make_room(taps=3)
    room.reflector = lambda seconds: [0, 1j * seconds]
    for ends, added in ((("alice", "bob"), 2j), (("bob", "alice"), 2j), (("alice", "eve"), 0)):
        np.testing.assert_allclose(room.taps(*ends, 2.0) - plain.taps(*ends, 2.0), [0, added, 0], atol=1e-6)
    room.reflector = lambda seconds: np.ones(4)
    with pytest.raises(InputError, match="at most 3"):
        room.taps("alice", "bob", 0.0)


@pytest.mark.parametrize("ends", [("alice", "alice"), ("alice", "carol")])
def test_an_unknown_path_is_refused(ends):
    with pytest.raises(InputError, match="name two of alice, bob, eve"):
        make_room().taps(*ends, 0.0)
