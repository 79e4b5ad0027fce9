import json

import numpy as np
from sigmf import sigmffile

from sdrskg.formats.sigmf_writer import SigmfWriter


def validated(writer):
    recording = sigmffile.fromfile(str(writer.meta_path))
    recording.validate()
    return recording


def test_the_sigmf_package_reads_back_samples_gaps_and_annotations(tmp_path):
    samples = (np.arange(30) * (1 + 2j)).astype(np.complex64)
    with SigmfWriter(tmp_path / "run.1", 2e6, 915e6, {"sdrskg:format": 1}) as writer:
        assert writer.append(samples[:10], start=100) == 0
        assert writer.append(samples[10:20]) == 10
        assert writer.append(samples[:0], start=400) == 20
        assert writer.append(samples[20:], start=500, fields={"sdrskg:lost": True}) == 20
        writer.annotate(20, 5, "late")
        writer.annotate(3, 5, "early")
    recording = validated(writer)
    np.testing.assert_array_equal(recording.read_samples(), samples)
    assert [(c["core:sample_start"], c["core:global_index"]) for c in recording.get_captures()] == [(0, 100), (20, 500)]
    assert [note["core:label"] for note in recording.get_annotations()] == ["early", "late"]
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}


def test_a_recording_that_is_never_closed_is_complete_after_every_call(tmp_path):
    writer = SigmfWriter(tmp_path / "run", 1e6)
    for block in range(600):  # enough to use up the blank room more than once
        writer.annotate(writer.append(np.ones(4), start=10 * block), 4, "probe")
        meta = json.loads(writer.meta_path.read_bytes())
        assert len(meta["captures"]) == len(meta["annotations"]) == block + 1
    assert len(validated(writer).read_samples()) == 2400
    writer.close()
    writer.close()
    assert json.loads(writer.meta_path.read_bytes()) == meta
