import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.auth import RecordedPuf, VerifierStore, enroll_into, open_puf, reproduce
from sdrskg.auth.extractor import Region, make_crp
from sdrskg.auth.helper import TAG_BYTES, Helper, pack_challenge, unpack_challenge
from sdrskg.errors import InputError, MalformedError
from tests.auth.devices import answers, noisy_reads, random_cells, spend_all


def enrolled(puf, crps=None):
    store = VerifierStore(None)
    state = enroll_into("node", puf, store, crps)
    return state, spend_all(store, state.node_id)


@pytest.fixture(scope="module")
def device():
    reads = noisy_reads(random_cells(1), 6)
    state, (crp,) = enrolled(RecordedPuf(reads[:5]), 1)
    return RecordedPuf(reads[5]), state, crp


@pytest.mark.parametrize("kind", ["sram", "ro", "arbiter"])
def test_a_seed_is_a_device(kind):
    state, crps = enrolled(open_puf(f"{kind}:5"), 3)
    assert all(answers(open_puf(f"{kind}:5"), crp, state) for crp in crps)
    assert not any(answers(open_puf(f"{kind}:6"), crp, state) for crp in crps)


@pytest.mark.parametrize("kind", ["sram", "ro", "arbiter"])
def test_a_model_has_the_stated_bit_errors(kind):
    noiseless = open_puf(f"{kind}:1:0.0000001").read(100, 1000)
    reads = open_puf(f"{kind}:1:0.08").read(100, 1000, 50)
    assert np.unpackbits(reads ^ noiseless).mean() == pytest.approx(0.08, abs=0.01)


@pytest.mark.parametrize("spec", ["", "sram", "sram:", "sram:x", "sram:1.5", "sram:1:0.5", "dram:1", "file:"])
def test_bad_specifications_are_refused(spec):
    with pytest.raises(InputError):
        open_puf(spec)


def test_eight_percent_errors_are_corrected_in_the_model_and_when_every_cell_flickers():
    model, reads = open_puf("sram:3:0.08"), noisy_reads(random_cells(3), 105, errors=0.08)
    for at_enrolment, later in [(model, model), (RecordedPuf(reads[:5]), RecordedPuf(reads[5:]))]:
        state, crps = enrolled(at_enrolment, 3)
        assert all(answers(later, crp, state) for crp in crps for _ in range(100))


@pytest.mark.parametrize(("name", "least_bits"), [("stm32f401", 1024), ("23lc1024", 128)])
def test_real_chips_answer_with_every_later_read_and_no_other_chip_does(shared, name, least_bits):
    chips = np.load(shared / "data/sram" / f"{name}.npy")
    cold = np.load(shared / "data/sram/stm32f401-cold.npy") if name == "stm32f401" else []
    for number, reads in enumerate(chips):
        state, crps = enrolled(RecordedPuf(reads[:5]))
        assert 128 * len(crps) >= least_bits
        later = [*reads[5:], *(cold[number] if number < len(cold) else [])]
        assert all(answers(RecordedPuf(read), crp, state) for read in later for crp in crps[:4])
        strangers = np.concatenate(np.delete(chips, number, axis=0))
        assert not any(answers(RecordedPuf(read), crps[0], state) for read in strangers[::2])


@pytest.mark.parametrize("with_state", [True, False])
def test_no_altered_byte_leaves_the_key_unchanged(device, with_state):
    puf, state, crp = device
    assert answers(puf, crp, state if with_state else None)
    public, parsed = crp.challenge + crp.helper, 0
    for position in range(len(public)):
        altered = bytearray(public)
        altered[position] ^= 1
        challenge, helper = bytes(altered[: len(crp.challenge)]), bytes(altered[len(crp.challenge) :])
        try:
            assert reproduce(puf, challenge, helper, state if with_state else None) != crp.key
            parsed += 1
        except MalformedError:
            pass
    assert parsed > len(public) - 12


def forged(addresses, orientations, syndrome_bits):
    return make_crp(b"", Region(addresses.reshape(-1, 2), orientations.reshape(-1, 8), 8, syndrome_bits), b"forger")


def test_a_forger_cannot_fix_the_key_with_a_syndrome_that_reveals_the_word(device):
    puf, _, crp = device
    assert not answers(puf, forged(np.arange(64), np.ones(256, np.int8), 256), None)
    # Nor with pairs that the public helper data shows to be equal, where any word fits the read.
    addresses = unpack_challenge(crp.challenge)
    read = np.unpackbits(puf.read(0, puf.size_bytes)[0][addresses]).reshape(-1, 2, 8)
    assert not answers(puf, forged(addresses, -(read[:, 0] == read[:, 1]).astype(np.int8), 0), None)


def test_only_the_state_stops_a_forger_who_knows_some_of_the_memory():
    cells = random_cells(2)
    cells[-64:] = [0xFF, 0x00] * 32  # written by firmware that the forger has read
    puf = RecordedPuf(np.hstack([noisy_reads(cells[:-64]), np.tile(cells[-64:], (5, 1))]))
    state, _ = enrolled(puf, 1)
    forgery = forged(np.arange(4096 - 64, 4096), np.ones(256, np.int8), 8)
    assert answers(puf, forgery, None)
    assert not answers(puf, forgery, state)


@given(st.binary(max_size=24), st.binary(max_size=200))
def test_junk_is_malformed(device, challenge, helper):
    puf, state, crp = device
    for arguments in [(challenge, helper), (crp.challenge, helper[:20]), (crp.challenge, crp.helper * 40)]:
        with pytest.raises(MalformedError):
            reproduce(puf, *arguments, state)


def test_newer_helper_data_says_so(device):
    puf, state, crp = device
    with pytest.raises(MalformedError, match="upgrade"):
        reproduce(puf, crp.challenge, b"\x02" + crp.helper[1:], state)


def test_a_smaller_device_just_gives_another_key(device):
    _, state, crp = device
    assert not answers(RecordedPuf(random_cells(1, 8)), crp, state)


@given(st.sets(st.integers(0, 3000), min_size=2, max_size=200))
def test_challenges_round_trip(addresses):
    addresses = np.array(sorted(addresses))[: len(addresses) // 2 * 2]
    assert np.array_equal(unpack_challenge(pack_challenge(addresses)), addresses)


def test_the_helper_data_holds_no_more_than_the_ledger_charges(device):
    _, _, crp = device
    helper = Helper.unpack(crp.helper, len(unpack_challenge(crp.challenge)))
    assert helper.pack() == crp.helper[:-TAG_BYTES]
    assert helper.selected.sum() - len(helper.syndrome) >= 128 + 64 + 8
    assert repr(crp.key) not in repr(crp)
