import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.channel import ChannelSettings, FrontEnd, ImpairmentSettings, Propagation, Room
from sdrskg.channel.propagation import DELAY_SAMPLES, _filter, _turn

CARRIER_HZ = 2.45e9
WIRE = ChannelSettings(taps=1, line_of_sight_share=1.0)
USED = np.r_[-26:0, 1:27]


def make(channel=WIRE, ppm=(0, 0), rate_hz=20e6, **impairments):
    room = Room(channel, CARRIER_HZ, seed=1)
    ends = [FrontEnd(name, ImpairmentSettings(**impairments), rate_hz, 30, seed=1) for name in ("alice", "bob")]
    ends[0].clock_ppm, ends[1].clock_ppm = ppm
    return room, *ends, Propagation(room, *ends)


def response(taps, cycles_per_sample):
    return np.exp(-2j * np.pi * cycles_per_sample * np.arange(len(taps))) @ taps


def error_db(actual, expected):
    return 20 * np.log10(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


@pytest.mark.parametrize("rate_hz", [20e6, 2e6])
@pytest.mark.parametrize("subcarrier", [-26, 3, 26])
def test_a_tone_arrives_as_physics_says(rate_hz, subcarrier):
    """Everything at once, against the continuous-time formula, in a frame long enough for the channel to move."""
    channel = ChannelSettings(taps=4, tap_spacing_s=70e-9, speed_m_s=30)
    room, alice, bob, path = make(channel, (25, -25), rate_hz, ripple_db=2)
    start, delay, tone = 123_456_789, 2.3, subcarrier / 64
    first, arriving = path.carry(np.exp(2j * np.pi * tone * np.arange(30_000)), start, delay)

    picked = np.arange(100, 29_900, 97)
    sent_s = (first + picked - delay - DELAY_SAMPLES) / bob.clock_hz
    cfo_hz, tone_hz = 50e-6 * CARRIER_HZ, tone * alice.clock_hz
    taps = np.array([room.taps("alice", "bob", seconds) for seconds in sent_s])
    multipath = taps @ np.exp(-2j * np.pi * (tone_hz + 25e-6 * CARRIER_HZ) * room.delays_s)
    filters = response(alice.transmit_filter, tone) * response(bob.receive_filter, tone + cfo_hz / rate_hz)
    cycles = tone * (sent_s * alice.clock_hz - start) + cfo_hz * sent_s
    assert abs(multipath[0] - multipath[-1]) > 0.1
    assert error_db(arriving[picked], multipath * filters * np.exp(2j * np.pi * cycles)) < -42


@given(st.floats(0, 5))
def test_timing_leaves_the_subcarriers_magnitudes_alone(delay):
    *_, path = make()
    first, arriving = path.carry([1], 10, delay)
    spectrum = np.fft.fft(arriving, 64)[USED]
    assert abs(20 * np.log10(abs(spectrum))).max() < 0.02
    slope = np.angle(np.vdot(spectrum[26:-1], spectrum[27:]))
    assert first - slope * 64 / (2 * np.pi) == pytest.approx(10 + DELAY_SAMPLES + delay, abs=0.004)


def test_phase_noise_is_a_wiener_process_of_both_linewidths():
    *_, path = make(linewidth_hz=500)
    per_sample = 2 * np.pi * 1000 / 20e6
    phase = np.unwrap(np.angle(path.carry(np.ones(400_000), 0)[1][50:-50]))
    assert np.var(phase[320:] - phase[:-320]) == pytest.approx(320 * per_sample, rel=0.1)
    bursts = np.array([path.carry(np.ones(40), 500_000 + 1000 * n)[1][30] for n in range(1000)])
    assert np.var(np.angle(bursts[1:] / bursts[:-1])) == pytest.approx(1000 * per_sample, rel=0.15)


def test_a_stream_may_be_carried_in_pieces():
    symbols = np.zeros((1, 8000), complex)
    symbols[0, :3000], symbols[0, -3000:] = np.exp(2j * np.pi * np.random.default_rng(1).random((2, 3000)))
    signal = np.fft.ifft(symbols)[0]
    settings = (ChannelSettings(), (20, -20), 2e6)
    first, whole = make(*settings, ripple_db=1)[-1].carry(signal, 5000, 0.6)
    path, joined = make(*settings, ripple_db=1)[-1], np.zeros(len(whole) + 10, complex)
    for begin, end in ((0, 1), (1, 1), (1, 3001), (3001, 8000)):
        at, piece = path.carry(signal[begin:end], 5000 + begin, 0.6)
        joined[at - first :][: len(piece)] += piece
    assert error_db(joined[: len(whole)], whole) < -45


def test_phase_noise_runs_on_from_piece_to_piece():
    *_, path = make(linewidth_hz=2000)
    joined = np.zeros(5200, complex)
    for start in range(0, 5000, 50):
        at, piece = path.carry(np.ones(50), start)
        joined[at:][: len(piece)] += piece
    assert abs(np.angle(joined[21:5000] / joined[20:4999])).max() < 0.05


def test_a_burst_keeps_the_block_in_which_it_starts():
    room, *_, path = make(ChannelSettings(taps=1, block_s=1e-4))
    _, arriving = path.carry(np.ones(10_000), 1999)
    np.testing.assert_allclose(arriving[30:9990], room.taps("alice", "bob", 0.0)[0], rtol=1e-5)


@given(st.integers(1, 100))
def test_the_rotation_kernel_matches_numpy(count):
    generator = np.random.default_rng(count)
    signal = generator.normal(size=2 * count).astype(np.float32)
    phases = generator.normal(0, 9, -(-count // 16) + 1)
    expected = signal.view(np.complex64) * np.exp(1j * np.interp(np.arange(count) / 16, range(len(phases)), phases))
    np.testing.assert_allclose(_turn(signal, phases), [expected.real, expected.imag], atol=1e-5)


@given(st.integers(1, 300), st.floats(0, 1, exclude_max=True), st.floats(0.9996, 1.0004), st.integers(2, 4))
def test_the_filter_kernel_matches_numpy(count, offset, ratio, knot_count):
    generator = np.random.default_rng(count)
    signal = generator.normal(size=(2, count)).astype(np.float32)
    knots = generator.normal(size=(knot_count, 6)).astype(np.float32).view(np.complex64)
    pulses = generator.normal(size=(257, 10)).astype(np.float32).view(np.complex64)
    delays, chunk = np.array([0, 1.4, 2.8]), 64
    expected = np.zeros(count + 12, complex)
    for begin in range(0, count, chunk):
        piece = (signal[0] + 1j * signal[1])[begin : begin + chunk]
        half = (len(piece) - 1) / 2
        for tap, delay in enumerate(delays):
            gain = np.interp((begin + half) / count, np.linspace(0, 1, knot_count), knots[:, tap])
            whole, fraction = divmod(max(0, offset + (begin + half) * ratio - half) + delay, 1)
            expected[int(whole) :][: len(piece) + 4] += gain * np.convolve(piece, pulses[int(fraction * 256 + 0.5)])
    actual = np.zeros(count + 12, np.complex64)
    _filter(signal, knots, delays, pulses, offset, ratio, chunk, actual.view(np.float32))
    np.testing.assert_allclose(actual, expected, atol=1e-4)
