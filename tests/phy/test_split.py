import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.errors import InputError, MalformedError
from sdrskg.phy import DATA_INDEX, Receiver, SubcarrierMap, split_samples, split_waveform
from sdrskg.phy.fields import parse_split_header, split_header
from tests.phy.air import SUBCARRIERS, clocked, intact, noisy, padded, random_map, receive, response, shifted

maps = st.integers(0, 10**6).map(lambda seed: random_map(np.random.default_rng(seed)))
UPPER_HALF = np.arange(48) >= 24


def uniform(bits, side=(False,) * 48, code_rate="1/2"):
    return SubcarrierMap([bits] * 48, [0] * 48, side, code_rate)


@pytest.fixture
def rng():
    return np.random.default_rng(4)


@given(maps, st.binary(max_size=300), st.binary(max_size=300))
def test_any_map_and_streams_come_back(subcarrier_map, data, side):
    waveform = split_waveform(subcarrier_map, data, side)
    (frame,) = receive(waveform)
    assert (frame.kind, frame.payload, frame.side, frame.fcs_ok) == ("split", data, side, True)
    assert frame.subcarrier_map == subcarrier_map
    assert frame.end == len(waveform) == split_samples(subcarrier_map, len(data), len(side))


def test_the_longest_streams_with_a_drifting_clock(rng):
    data, side = rng.bytes(8191), rng.bytes(8191)
    samples = clocked(padded(split_waveform(uniform(2, UPPER_HALF), data, side)), -80)
    (frame,) = receive(noisy(rng, samples, 10), 5000)
    assert (frame.payload, frame.side, frame.rate_mbps) == (data, side, 12)


def test_each_subcarrier_has_the_power_that_the_map_says(rng):
    subcarrier_map = random_map(rng)
    symbols = split_waveform(subcarrier_map, rng.bytes(8000), rng.bytes(2000))[-80 * 500 :].reshape(-1, 80)
    power = np.mean(np.abs(np.fft.fft(symbols[:, 16:])[:, SUBCARRIERS[DATA_INDEX]]) ** 2, axis=0) * 52 / 64**2
    expected = (np.array(subcarrier_map.bits) > 0) * 10 ** (np.array(subcarrier_map.power_db) / 10)
    assert power == pytest.approx(expected, rel=0.15, abs=1e-6)


def test_the_side_stream_lives_on_its_own_subcarriers(rng):
    data, side = rng.bytes(100), rng.bytes(100)
    waveform = split_waveform(uniform(2, UPPER_HALF), data, side)
    symbols = waveform[-80 * 35 :].reshape(-1, 80)
    spectra = np.fft.fft(symbols[:, 16:])
    spectra[:, SUBCARRIERS[DATA_INDEX][UPPER_HALF]] *= -1
    symbols[:, 16:] = np.fft.ifft(spectra)
    symbols[:, :16] = symbols[:, -16:]
    (frame,) = receive(waveform)
    assert frame.payload == data
    assert frame.side != side
    assert not frame.fcs_ok


@pytest.mark.parametrize(("bits", "code_rate", "snr_db"), [(2, "1/2", 3.7), (4, "1/2", 9.3), (6, "3/4", 18.3)])
def test_a_uniform_map_is_as_sensitive_as_the_legacy_rate(rng, bits, code_rate, snr_db):
    waveform = padded(split_waveform(uniform(bits, code_rate=code_rate), rng.bytes(1000)))
    assert sum(len(intact(noisy(rng, shifted(waveform, 0.3), snr_db))) for _ in range(60)) >= 54


def test_bits_on_the_strong_subcarriers_get_through_where_the_mirrored_map_does_not(rng):
    taps = np.array([1, 1j]) / np.sqrt(2)  # a notch in the lower half of the band
    strong = np.abs(response(taps)[DATA_INDEX]) > 1

    def delivered(chosen):
        subcarrier_map = SubcarrierMap(np.where(chosen, 6, 0), [0] * 48, [False] * 48, "3/4")
        samples = np.convolve(padded(split_waveform(subcarrier_map, rng.bytes(500))), taps)
        return sum(len(intact(noisy(rng, samples, 18))) for _ in range(20))

    assert (delivered(strong), delivered(strong[::-1])) == (20, 0)


@pytest.mark.parametrize("loaded", [1, 4, 12])
def test_a_few_loud_subcarriers_can_look_like_a_preamble_and_do_not_cost_their_frame(rng, loaded):
    for first in range(0, 36, 6):
        bits = np.roll(np.arange(48) < loaded, first)
        data = rng.bytes(60 * loaded)
        samples = noisy(rng, padded(split_waveform(SubcarrierMap(bits, [6] * 48, [False] * 48), data)), 35)
        receiver = Receiver(2e6, 190e3)
        assert [frame.payload for frame in receive(samples, receiver=receiver)] == [data]
        assert receiver.warnings == []


def test_a_damaged_header_gives_no_frame(rng):
    waveform = split_waveform(uniform(2), b"data")
    waveform[480:640] *= -1j
    waveform[400:560] = waveform[560:720]
    receiver = Receiver()
    assert receive(waveform, receiver=receiver) == []
    assert receiver.damaged_frames == 1


@pytest.mark.parametrize(
    ("subcarrier_map", "data_bytes", "side_bytes", "cause"),
    [
        (uniform(2), 8192, 0, "0 to 8191"),
        (uniform(2), 1, 1, "side stream no bits"),
        (uniform(0), 1, 0, "data stream no bits"),
        (uniform(1, np.arange(48) > 0), 8000, 0, "at most 32768 symbols"),
    ],
)
def test_impossible_frames_are_refused_by_both_ends(subcarrier_map, data_bytes, side_bytes, cause):
    with pytest.raises(InputError, match=cause):
        split_waveform(subcarrier_map, bytes(data_bytes), bytes(side_bytes))
    assert parse_split_header(split_header(subcarrier_map, data_bytes, side_bytes)) is None


def test_coarse_maps_are_short():
    twelve_groups = SubcarrierMap(np.repeat([1, 2, 4] * 4, 4), [0] * 48, [False] * 48)
    one_odd_subcarrier = uniform(2, np.arange(48) == 47)
    assert [len(m.to_bytes()) for m in (uniform(2), twelve_groups, one_odd_subcarrier)] == [2, 13, 4]


@given(maps, st.integers(0, 48), st.binary(max_size=3))
def test_bytes_are_a_maps_one_encoding_or_are_refused(subcarrier_map, position, patch):
    encoded = subcarrier_map.to_bytes()
    assert SubcarrierMap.from_bytes(encoded) == subcarrier_map
    altered = encoded[:position] + patch + encoded[position + 1 :]
    try:
        assert SubcarrierMap.from_bytes(altered).to_bytes() == altered
    except MalformedError as error:
        assert "subcarrier map" in str(error)


@pytest.mark.parametrize(
    ("encoded", "cause"),
    [
        (b"", "2 to 49"),
        (b"\x40\x00", "newer"),
        (b"\x01\x05\x05", "canonical"),
        (b"\x00\x81", "not a"),
        (b"\x30\x00", "not a"),
    ],
)
def test_bad_map_bytes(encoded, cause):
    with pytest.raises(MalformedError, match=cause):
        SubcarrierMap.from_bytes(encoded)


@pytest.mark.parametrize(
    "change", [{"bits": [3] * 48}, {"bits": [2] * 47}, {"power_db": [1] * 48}, {"side": [2] * 48}, {"code_rate": "5/6"}]
)
def test_bad_maps(change):
    with pytest.raises(InputError):
        SubcarrierMap(**{"bits": [2] * 48, "power_db": [0] * 48, "side": [False] * 48, **change})
