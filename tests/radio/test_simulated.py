import gc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.channel.propagation import DELAY_SAMPLES
from sdrskg.errors import InputError
from sdrskg.radio import simulated
from sdrskg.radio.profile import Profile, load_profile
from sdrskg.radio.simulated import Air

OFFICE, PAPER = load_profile("sim-office"), load_profile("sim-paper")
WIRE = Profile().changed(
    {"channel.taps": 1, "channel.line_of_sight_share": 1, "channel.snr_db": 100, "impairments.level_dbfs": 0}
)
ONES = np.ones(1000, np.complex64)
LATER = 10**7
USED = np.r_[-26:0, 1:27]
PILOTS = np.zeros(64, complex)
PILOTS[USED] = np.exp(1j * np.pi * USED**2 / 52)
SOUNDING = np.tile(np.fft.ifft(PILOTS) * 64 / 52**0.5, 8)


def radios(profile, seed=1, names=("alice", "bob")):
    air = Air(profile, seed)
    return air, *map(air.radio, names)


def drain(radio, until=LATER):
    blocks = []
    while len((block := radio.receive(until)).samples):
        blocks.append(block)
    return blocks


def magnitudes(block):
    symbols = block.samples[128:512]
    turn = np.angle(np.vdot(symbols[:-64], symbols[64:])) / 64
    symbols = (symbols * np.exp(-1j * turn * np.arange(384))).reshape(6, 64)
    return abs(np.fft.fft(symbols.mean(axis=0))[USED])


def ping_pong(profile, pairs):
    """What Alice, Bob and Eve measure when Bob answers each probe at once."""
    _, alice, bob, eve = radios(profile, names=("alice", "bob", "eve"))
    interval, rows = round(profile.link.probe_interval_s * 20e6), []
    for slot in range(interval, interval * (pairs + 1), interval):
        assert alice.transmit(SOUNDING, slot) == slot
        at_bob, at_eve = bob.receive(2 * slot), eve.receive(2 * slot)
        bob.transmit(SOUNDING, 0)
        rows.append([magnitudes(block) for block in (alice.receive(2 * slot), at_bob, at_eve)])
        eve.receive(2 * slot)
    return np.transpose(rows, (1, 0, 2))


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def test_in_the_office_alice_and_bob_measure_alike_and_eve_does_not():
    alice, bob, eve = ping_pong(OFFICE, 600)
    assert 0.985 < correlation(alice, bob) < 0.9995
    assert abs(correlation(bob, eve)) < 0.1
    assert correlation(alice[1:], alice[:-1]) == pytest.approx(0.58, abs=0.1)  # about J0(2 pi 9.8 Hz 16 ms)^2


def test_a_slow_turnaround_costs_reciprocity():
    alice, bob, _ = ping_pong(OFFICE.changed({"radio.turnaround_s": 0.016, "link.probe_interval_s": 0.05}), 200)
    assert correlation(alice, bob) == pytest.approx(0.58, abs=0.1)


@pytest.mark.parametrize(
    "changes",
    [{}, {"impairments.clock_ppm": 20}, {"link.probe_interval_s": 0.00333333, "channel.block_s": 0.00333333}],
)
def test_in_the_papers_model_each_pair_has_a_block_of_its_own(changes):
    alice, bob, eve = ping_pong(PAPER.changed(changes), 300)
    assert min(correlation(*pair) for pair in zip(alice, bob, strict=True)) > 0.9
    assert abs(correlation(alice[1:], alice[:-1])) < 0.06
    assert abs(correlation(bob, eve)) < 0.06


def test_the_still_room_changes_only_by_noise():
    alice, _, _ = ping_pong(load_profile("sim-still"), 100)
    assert alice.std(axis=0).mean() < 0.04 * alice.mean()


@pytest.mark.parametrize(("name", "snr_db"), [("bob", 12), ("eve", 30)])
def test_the_snr_is_the_profiles(name, snr_db):
    _, alice, other = radios(PAPER.changed({"channel.snr_db": 12, "channel.eve_snr_db": 30}), names=("alice", name))
    for slot in range(1, 301):
        alice.transmit(SOUNDING, slot * 100_000)
    powers = np.mean([abs(block.samples) ** 2 for block in drain(other, 10**9)], axis=0)
    noise = powers[:64].mean()
    assert 10 * np.log10(powers[128:512].mean() / noise - 1) == pytest.approx(snr_db, abs=0.3)


def test_a_block_is_one_burst_with_noise_around_it_and_silence_is_skipped():
    air, alice, bob = radios(WIRE)
    assert alice.transmit(ONES, 50_000) == 50_000
    empty = bob.receive(40_000)
    assert (empty.start, empty.end, air.seconds) == (40_000, 40_000, 0.002)
    block = bob.receive(50_100)
    loud = block.start + np.flatnonzero(abs(block.samples) > 0.5)
    np.testing.assert_array_equal(loud, 50_000 + DELAY_SAMPLES + np.arange(1000))
    assert block.start <= loud[0] - 64 and block.end > loud[-1] + 48 and block.samples.all()
    assert 4000 <= bob.earliest_transmit() - 51_000 <= bob.latency_samples
    assert bob.receive(0).start == block.end


def test_bursts_queue_behind_the_turnaround_and_each_other():
    _, alice, bob = radios(WIRE)
    assert [alice.transmit(ONES, at) for at in (0, 0, 4500, 20_000)] == [4000, 5000, 6000, 20_000]
    assert alice.earliest_transmit() == 21_000
    assert [np.sum(abs(block.samples) > 0.5) for block in drain(bob)] == [3000, 1000]


def test_a_radio_is_deaf_while_it_sends_and_a_third_hears_the_sum():
    air, alice, bob, eve = radios(WIRE, names=("alice", "bob", "eve"))
    alice.transmit(np.ones(3000), 10_000)
    bob.transmit(ONES, 11_000)
    before, after = drain(bob)
    assert (before.end, after.start) == (11_000, 12_000)
    assert drain(alice) == []
    (both,) = drain(eve)
    gains = air.room.taps("alice", "eve", 0) + air.room.taps("bob", "eve", 0)
    assert both.samples[11_500 - both.start] == pytest.approx(gains[0], abs=1e-3)


@given(st.lists(st.tuples(st.booleans(), st.booleans(), st.integers(0, 6000)), max_size=30))
def test_next_event_foretells_receive_and_clocks_never_run_backwards(steps):
    air, *pair = radios(OFFICE)
    ends, sent = [0, 0], [[], []]
    for side, sends, samples in steps:
        radio = pair[side]
        if sends:
            start = radio.transmit(np.ones(samples), ends[side] + samples)
            sent[side] += [(start, start + samples)] * bool(samples)
            continue
        before, foretold = air.seconds, radio.next_event_s(ends[side] + samples)
        assert air.seconds == before
        block = radio.receive(ends[side] + samples)
        assert before <= air.seconds == foretold
        assert ends[side] <= block.start <= ends[side] + samples
        assert not any(max(start, block.start) < min(end, block.end) for start, end in sent[side])
        ends[side] = block.end


def test_the_seed_decides_everything_and_eve_changes_nothing():
    def heard(seed, *more):
        _, alice, bob, *_ = radios(OFFICE, seed, ("alice", "bob", *more))
        alice.transmit(ONES, 0)
        alice.transmit(ONES, 50_000)
        return b"".join(block.samples.tobytes() for block in drain(bob))

    assert heard(1) == heard(1, "eve") != heard(2)


def test_a_burst_can_be_dropped_or_altered_for_one_receiver():
    air, alice, bob, eve = radios(WIRE, names=("alice", "bob", "eve"))

    def intercept(sender, receiver, start_s, samples):
        if (sender, receiver) == ("alice", "bob"):
            samples *= 3
            return None if start_s < 0.001 else samples
        return samples

    air.intercept = intercept
    alice.transmit(ONES, 10_000)
    alice.transmit(ONES, 30_000)
    assert [round(abs(block.samples[500])) for block in drain(bob)] == [3]
    assert [round(abs(block.samples[500])) for block in drain(eve)] == [1, 1]


def test_a_reflector_adds_to_the_channel():
    air, alice, bob = radios(WIRE)
    direct = air.room.taps("alice", "bob", 0)
    air.reflector = lambda seconds: -direct / 2
    alice.transmit(ONES, 0)
    assert abs(bob.receive(LATER).samples[500]) == pytest.approx(0.5, abs=1e-3)


def test_a_radio_that_nobody_reads_overflows_and_says_so(monkeypatch):
    monkeypatch.setattr(simulated, "BACKLOG_SAMPLES", 5000)
    _, alice, bob, eve = radios(WIRE, names=("alice", "bob", "eve"))
    for _ in range(20):
        alice.transmit(ONES, 0)
        assert not bob.receive(LATER).lost
    assert [block.lost for block in drain(eve)] == [True, False, False, False]


def test_an_endless_transmission_comes_in_bounded_blocks(monkeypatch):
    monkeypatch.setattr(simulated, "LONGEST_BLOCK_SAMPLES", 4096)
    _, alice, bob = radios(WIRE)
    alice.transmit(np.ones(10_000), 0)
    blocks = drain(bob)
    assert [len(block.samples) for block in blocks[:-1]] == [4096, 4096]
    assert sum(np.sum(abs(block.samples) > 0.5) for block in blocks) == 10_000


def test_a_finished_simulation_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        air, alice, bob = radios(OFFICE)
        assert air.radio("alice") is alice
        alice.transmit(ONES, 0)
        room = weakref.ref(air.room)
        del air, alice, bob
        assert room() is None
    finally:
        gc.enable()


def test_misuse_is_refused():
    air = Air(WIRE, 1)
    with pytest.raises(InputError, match="alice, bob, eve"):
        air.radio("carol")
    with pytest.raises(InputError, match="one row"):
        air.radio("alice").transmit(np.ones((2, 2)), 0)
