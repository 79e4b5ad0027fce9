"""The recorder and the replay, which only make sense together."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.errors import InputError, RadioError
from sdrskg.radio.base import Block
from sdrskg.radio.profile import load_profile
from sdrskg.radio.recorder import Recorder
from sdrskg.radio.replay import EndOfRecording, ReplayRadio
from sdrskg.radio.simulated import Air

OFFICE = load_profile("sim-office")
BURST = np.exp(2j * np.pi * np.arange(500) ** 2 / 1000).astype(np.complex64)


class Scripted:
    """A radio that gives prepared blocks, and whose latency grows after a loss, as a real one's can."""

    sample_rate_hz = 2e6

    def __init__(self, *blocks):
        self.blocks, self.latency_samples, self.closed = list(blocks), 100, False

    def receive(self, until):
        self.latency_samples += 50 * self.blocks[0].lost
        return self.blocks.pop(0)

    def close(self):
        self.closed = True


def block(start, count, value=0.25, lost=False):
    return Block(start, np.full(count, value, np.complex64), lost)


def seen(block):
    return block.start, block.samples.dtype, block.samples.tobytes(), block.lost


def converse(radio, rounds, before_round=lambda number: None):
    """Play Bob, and return all that the radio answered."""
    answers = []
    for number in range(rounds):
        before_round(number)
        answers += [seen(radio.receive(100_000 * number + 60_000)), radio.latency_samples, radio.earliest_transmit()]
        answers += [
            radio.transmit(BURST, 0),
            radio.transmit(BURST[:100], 0),
            seen(radio.receive(100_000 * (number + 1))),
        ]
    return answers


def record(stem, profile=OFFICE, rounds=5):
    air = Air(profile, seed=1)
    with Recorder(air.radio("bob"), stem, profile, {"side": "bob"}) as recorder:
        return converse(recorder, rounds, lambda number: air.radio("alice").transmit(BURST, 100_000 * number + 20_000))


def all_blocks(replay):
    blocks = []
    with pytest.raises(EndOfRecording):
        while True:
            blocks.append(seen(replay.receive(0)))
    return blocks


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    stem = tmp_path_factory.mktemp("recording") / "bob"
    record(stem)
    return stem, all_blocks(ReplayRadio(stem))


@pytest.mark.parametrize(("name", "datatype"), [("sim-office", "ci16_le"), ("sim-paper", "cf32_le")])
def test_a_replay_is_exact_and_the_sigmf_package_reads_the_same(tmp_path, name, datatype):
    stem, profile = tmp_path / "new" / "v1.bob", load_profile(name)
    answers = record(stem, profile)
    air = Air(profile, seed=1)
    assert answers == converse(air.radio("bob"), 5, lambda n: air.radio("alice").transmit(BURST, 100_000 * n + 20_000))

    replay = ReplayRadio(f"{stem}.sigmf-meta")
    assert (replay.profile, replay.fields, replay.sample_rate_hz) == (profile, {"side": "bob"}, 20e6)
    assert converse(replay, 5) == answers
    assert all_blocks(replay) == all_blocks(replay) == []
    assert not replay.diverged and not replay.warnings

    theirs = sigmf.fromfile(f"{stem}.sigmf-meta")
    theirs.validate()
    assert theirs.get_global_field("core:datatype") == datatype
    assert theirs.read_samples().tobytes() == b"".join(answer[2] for answer in answers[::6])
    assert [each["core:global_index"] for each in theirs.get_captures()] == [answer[0] for answer in answers[::6]]
    assert [path.stat().st_mode & 0o777 for path in stem.parent.iterdir()] == [0o600] * 3


def test_losses_and_a_changing_latency_are_replayed(tmp_path):
    blocks = [block(0, 10), block(10, 5), block(20, 0, lost=True), block(40, 7), block(47, 3, lost=True)]
    with Recorder(Scripted(*blocks), tmp_path / "a") as recorder:
        answers = [(seen(recorder.receive(0)), recorder.latency_samples) for _ in blocks]
    with ReplayRadio(tmp_path / "a") as replay:
        assert [(seen(replay.receive(0)), replay.latency_samples) for _ in blocks] == answers
    assert [latency for _, latency in answers] == [100, 100, 150, 150, 200]
    captures = json.loads((tmp_path / "a.sigmf-meta").read_text())["captures"]
    assert [(each["core:global_index"], "sdrskg:lost_before" in each) for each in captures] == [
        (0, False),
        (40, True),
        (47, True),
    ]


def test_annotations_go_from_the_radios_clock_to_the_files(tmp_path):
    with Recorder(Scripted(block(1000, 50), block(1050, 50), block(5000, 100)), tmp_path / "a") as recorder:
        for _ in range(3):
            recorder.receive(0)
        recorder.annotate(1040, 20, "over two blocks")
        recorder.annotate(1090, 3920, "over a gap")
        recorder.annotate(2000, 10, "never received")
        recorder.annotate(5090, 500, "cut")
    annotations = sigmf.fromfile(str(tmp_path / "a.sigmf-meta")).get_annotations()
    assert [(each["core:sample_start"], each["core:sample_count"]) for each in annotations] == [
        (40, 20),
        (90, 20),
        (190, 10),
    ]


def test_samples_that_stop_fitting_are_rounded_alike_live_and_in_the_replay(tmp_path, caplog):
    with Recorder(Scripted(block(0, 4), block(4, 4, 0.1 + 3j), block(8, 4, np.nan)), tmp_path / "a") as recorder:
        live = [seen(recorder.receive(0)) for _ in range(3)]
    assert all_blocks(ReplayRadio(tmp_path / "a")) == live
    assert caplog.text.count("rounded") == 1


def test_a_recording_of_silence_replays(tmp_path):
    radio = Scripted(block(500, 0))
    with Recorder(radio, tmp_path / "a") as recorder:
        recorder.receive(500)
    recorder.close()
    assert radio.closed
    assert all_blocks(ReplayRadio(tmp_path / "a")) == [seen(block(500, 0))]
    with pytest.raises(RadioError, match="closed"):
        recorder.receive(0)


def test_a_caller_that_acts_otherwise_still_gets_every_block(recording):
    stem, blocks = recording
    replay = ReplayRadio(stem)
    first = replay.receive(0)
    assert replay.transmit(BURST[:7], 0) == first.end + replay.latency_samples
    assert replay.diverged
    assert [seen(first), *all_blocks(replay)] == blocks


def test_an_earlier_recording_is_kept_unless_told_otherwise(tmp_path):
    record(tmp_path / "bob", rounds=1)
    with pytest.raises(InputError, match="earlier recording"):
        record(tmp_path / "bob")
    assert len(all_blocks(ReplayRadio(tmp_path / "bob"))) == 2
    Recorder(Scripted(), tmp_path / "bob", replace=True).close()
    assert all_blocks(ReplayRadio(tmp_path / "bob")) == []


@given(suffix=st.sampled_from([".calls.jsonl", ".sigmf-data"]), share=st.floats(0, 0.98))
def test_a_file_cut_anywhere_replays_up_to_the_cut(recording, tmp_path_factory, suffix, share):
    stem, blocks = recording
    copy = shutil.copytree(stem.parent, tmp_path_factory.mktemp("cut"), dirs_exist_ok=True)
    content = Path(f"{stem}{suffix}").read_bytes()
    least = content.index(b"\n") if suffix == ".calls.jsonl" else 4
    kept = content[: least + int(share * (len(content) - least))]
    (copy / f"bob{suffix}").write_bytes(kept)

    replay = ReplayRadio(copy / "bob")
    replayed = all_blocks(replay)
    assert "cut short" in replay.warnings[0]
    if suffix == ".calls.jsonl":
        assert replayed == blocks[: sum(b"receive" in line and line.endswith(b"]") for line in kept.splitlines())]
    else:
        assert b"".join(each[2] for each in replayed) == b"".join(each[2] for each in blocks)[: len(kept) // 4 * 8]


ENDLESS = """
import sys, numpy as np
from sdrskg.radio.base import Block
from sdrskg.radio.recorder import Recorder
class Counter:
    sample_rate_hz, latency_samples = 2e6, 0
    def receive(self, number):
        return Block(number * 1000, np.full(300, number % 999 / 2048, np.complex64))
recorder = Recorder(Counter(), sys.argv[1])
for number in range(10**6):
    recorder.annotate(recorder.receive(number).start, 300, "frame")
    if number == 500:
        print(flush=True)
"""


def test_a_killed_recording_is_valid_and_replays(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ENDLESS, tmp_path / "a"], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.kill()
    sigmf.validate.validate(json.loads((tmp_path / "a.sigmf-meta").read_text()))
    replay = ReplayRadio(tmp_path / "a")
    blocks = all_blocks(replay)
    assert len(blocks) > 500 and replay.warnings
    assert blocks == [seen(block(number * 1000, 300, number % 999 / 2048)) for number in range(len(blocks))]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "does not start as"),
        (lambda text: "[1]\n", "does not start as"),
        (lambda text: text.replace('"format":1', '"format":2', 1), "has format 2.*upgrade"),
        (lambda text: text.replace('"taps":6', '"taps":0'), "channel.taps"),
        (lambda text: text.replace('["earliest"', "[", 1), "damaged in line 3"),
        (lambda text: text.replace('["close"]', '["receive",0,1,false]'), "backwards"),
        (lambda text: text.replace('["close"]', f'["receive",{10**9},{10**12},false]'), "damaged"),
    ],
)
def test_a_damaged_journal_is_refused(recording, tmp_path, damage, message):
    shutil.copytree(recording[0].parent, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "bob.calls.jsonl"
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message), ReplayRadio(tmp_path / "bob") as replay:
        all_blocks(replay)


def test_a_capture_without_a_journal_is_sent_to_decode(tmp_path):
    with pytest.raises(InputError, match="sdrskg decode"):
        ReplayRadio(tmp_path / "other.sigmf-meta")
