import csv
import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from sdrskg.errors import SdrskgError
from sdrskg.lab.sweep import journal, load_sweep, plots, run_sweep, workers
from sdrskg.lab.sweep.point import measure

LOOPBACK = [sys.executable, str(Path(__file__).with_name("loopback.py"))]
SWEEP = """
title = '$\\frac$'
profile = "sim-paper"
seeds = 4
[grid]
channel.snr_db = [25, -20]
quantiser = ["uniform", "guard-band"]
message_bytes = 100
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The sweep, run in this process."""
    file = tmp_path_factory.mktemp("sweep") / "sweep.toml"
    file.write_text(SWEEP)
    steps = []
    result = run_sweep(load_sweep(file), file.with_name("out"), workers=1, progress=lambda *step: steps.append(step))
    return SimpleNamespace(file=file, out=file.with_name("out"), result=result, steps=steps)


@pytest.fixture
def copy(done, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "write_plots", lambda *_: [])
    return shutil.copytree(done.out, tmp_path / "copy")


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def same_tables(one, other):
    return all((one / name).read_bytes() == (other / name).read_bytes() for name in ("results.csv", "summary.csv"))


def test_a_sweep_gives_a_row_for_each_setting_quantiser_and_seed(done):
    table = rows(done.out / "results.csv")
    assert len({(row["channel.snr_db"], row["quantiser"], row["seed"]) for row in table}) == len(table) == 16
    for row in table[:8]:
        assert float(row["link_goodput_bps"]) == pytest.approx(800 / float(row["link_latency_s"]), rel=1e-4)
        assert int(row["link_key_bits"]) >= 256
        assert 0 < float(row["trace_disagreement"]) < 0.5
    assert table[0]["link_air_s"] == table[4]["link_air_s"]
    assert table[0]["trace_raw_bits"] != table[4]["trace_raw_bits"]
    assert {(row["link_failed"], row["link_goodput_bps"], row["link_latency_s"]) for row in table[8:]} == {
        ("1", "0.0", "")
    }
    assert sum(done.result.failures.values()) == 4
    assert done.steps == [(count, 8) for count in range(9)]
    assert (done.out / "plots.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_holds_the_means_of_the_points(done):
    rates = [float(row["link_key_rate_bps"]) for row in rows(done.out / "results.csv")[:4]]
    first = rows(done.out / "summary.csv")[0]
    assert (first["metric"], first["count"]) == ("link_key_rate_bps", "4")
    assert float(first["mean"]) == pytest.approx(statistics.mean(rates), rel=1e-5)


def test_a_killed_sweep_leaves_no_worker_and_repeats_no_point(done, cli, tmp_path, monkeypatch):
    out = tmp_path / "out"
    progress = out / journal.FILE_NAME
    command = [sys.executable, "-m", "sdrskg", "sweep", done.file, "--out", out, "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (progress.exists() and progress.read_bytes().count(b"\n") > 2):
            time.sleep(0.002)
        process.kill()
        process.communicate(timeout=60)  # the workers hold the pipe open for as long as they live
    finished = {json.loads(line)["number"] for line in progress.read_text().splitlines()[1:]}
    assert 2 <= len(finished) < 8
    ran = []
    monkeypatch.setattr(workers, "measure", lambda point: ran.append(point.number) or measure(point))
    monkeypatch.setattr(plots, "write_plots", lambda *_: [])
    assert cli("sweep", done.file, "--out", out, "--workers", 1, "--json").json["resumed_points"] == len(finished)
    assert set(ran) == set(range(8)) - finished
    assert same_tables(out, done.out)


def test_a_dask_cluster_on_loopback_gives_the_same_tables(done, tmp_path):
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with subprocess.Popen(
        LOOPBACK, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as cluster:
        address = cluster.stdout.readline().strip()
        assert address.startswith("tcp://127.0.0.1:")
        subprocess.run([*LOOPBACK, "sweep", done.file, "--out", tmp_path / "out", "--dask", address], check=True)
    assert cluster.returncode == 0
    assert same_tables(tmp_path / "out", done.out)


def test_a_line_cut_short_is_run_again(done, copy, cli):
    progress = copy / journal.FILE_NAME
    progress.write_bytes(progress.read_bytes()[:-20])
    assert [cli("sweep", done.file, "--out", copy, "--json").json["resumed_points"] for _ in range(2)] == [7, 8]
    assert same_tables(copy, done.out)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format":1', '"format":2', "newer"),
        ('"version":"', '"version":"9', "another release"),
        ("{", "", "not a sweep"),
    ],
)
def test_a_foreign_progress_file_is_left_alone(old, new, cause, done, copy, cli):
    progress = copy / journal.FILE_NAME
    progress.write_text(text := progress.read_text().replace(old, new, 1))
    assert cause in cli("sweep", done.file, "--out", copy).error
    assert progress.read_text() == text


def test_a_folder_that_is_not_this_sweeps_is_refused(done, copy, cli, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(SWEEP.replace("25", "24"))
    assert "another grid" in cli("sweep", other, "--out", copy).error
    with journal.open_journal(copy, load_sweep(done.file)):
        assert "is running" in cli("sweep", done.file, "--out", copy).error
    (copy / journal.FILE_NAME).unlink()
    assert "overwritten" in cli("sweep", done.file, "--out", copy).error
    assert "is a file" in cli("sweep", done.file, "--out", other).error
    assert same_tables(copy, done.out)


def test_bad_workers_and_schedulers_are_refused(done, cli, tmp_path, monkeypatch):
    def error(*options):
        return cli("sweep", done.file, "--out", tmp_path / "out", *options).error

    monkeypatch.setattr(workers, "CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in error("--dask", address)
        assert "not both" in error("--dask", address, "--workers", 2)
    assert "not a scheduler's address" in error("--dask", "")
    assert "0 workers" in error("--workers", 0)
    assert not (tmp_path / "out").exists()
    with pytest.raises(SdrskgError, match="on every worker"):
        measure(replace(next(load_sweep(done.file).points()), version="0.0.1"))
