"""Against things that others made: the standard's worked example, and real captures."""

import hashlib
import json

import numpy as np
import pytest

from sdrskg.phy import Receiver, legacy_waveform
from tests.phy.air import receive


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data" / "wifi-iq"


def capture(path):
    return np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)


def test_the_transmitter_reproduces_annex_g(folder):
    example = np.fromfile(folder / "annex-g.cf32", np.complex64)[:-1]
    ours = legacy_waveform((folder / "annex-g.psdu").read_bytes(), 36, 0b1011101) * np.sqrt(52) / 64
    windowed_edges = [0, 160, *range(320, 880, 80)]
    assert np.delete(np.abs(ours - example), windowed_edges).max() < 0.002


def test_the_receiver_recovers_annex_g(folder):
    (frame,) = receive(np.fromfile(folder / "annex-g.cf32", np.complex64))
    assert (frame.start, frame.end, frame.rate_mbps) == (0, 880, 36)
    assert frame.psdu == (folder / "annex-g.psdu").read_bytes()
    assert not frame.fcs_ok  # the example's last four bytes are not a valid FCS


@pytest.mark.parametrize("chunk", [None, 4096, 333, 61])
def test_every_known_frame_of_the_real_captures_decodes(folder, chunk):
    found = 0
    for name, expected in json.loads((folder / "truth.json").read_text()).items():
        frames = receive(capture(folder / name), chunk)
        assert {frame.kind for frame in frames} == {"legacy"}
        for truth in expected:
            (frame,) = [frame for frame in frames if abs(frame.start - truth["start"]) <= 8]
            assert (frame.rate_mbps, hashlib.sha256(frame.psdu).hexdigest()) == (truth["rate_mbps"], truth["sha256"])
            found += frame.fcs_ok
    assert found == 186


def test_802_11n_frames_are_named_and_not_counted_as_damage(folder):
    receiver = Receiver()
    frames = receive(capture(folder / "usrp-air-65mbps.ci16"), receiver=receiver)
    assert all(frame.fcs_ok for frame in frames)
    assert receiver.newer_frames >= 4
    assert receiver.warnings == [f"{receiver.newer_frames} frames were 802.11n or later, which is not decoded"]
