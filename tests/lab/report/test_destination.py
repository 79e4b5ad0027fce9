import errno
from pathlib import Path

import pytest

from sdrskg.lab.report import link_page

ON_AIR = "--radio ip:127.0.0.1:1 --profile sim-paper"


@pytest.mark.parametrize(
    ("command", "report", "cause"),
    [
        ("demo --send input", "input", "in use"),
        ("demo --send input", "alias.html", "in use"),
        ("demo --send input", "twin.html", "in use"),
        ("demo --out copy", "./copy", "in use"),
        ("demo --profile input", "input", "in use"),
        ("demo --record new/run", "new", "in use"),
        ("demo", "folder", "folder or a device"),
        ("demo", "absent/r.html", "cannot write"),
        ("demo", "input/r.html", "cannot write"),
        ("keygen --alice a --bob b --eve input", "input", "in use"),
        ("keygen --alice a --bob b --out keys", "keys/alice.key", "could replace"),
        ("replay folder", "folder/alice.sigmf-data", "could replace"),
        (f"listen {ON_AIR} --verifier folder --out o", "folder/store", "could replace"),
        (f"connect {ON_AIR} --state folder --puf file:input --send s", "input", "in use"),
    ],
)
def test_a_bad_path_is_refused_before_the_work(command, report, cause, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("folder").mkdir()
    Path("input").write_text("precious")
    Path("alias.html").symlink_to("input")
    Path("twin.html").hardlink_to("input")
    before = set(tmp_path.rglob("*"))
    assert cause in cli(*command.split(), "--report", report).error
    assert Path("input").read_text() == "precious"
    assert set(tmp_path.rglob("*")) == before


def test_a_full_disk_does_not_lose_the_result(cli, tmp_path, monkeypatch, undrawn):
    def save(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(link_page, "save", save)
    outcome = cli("demo", "--profile", "sim-paper", "--seed", 1, "--report", tmp_path / "r.html", "--json")
    assert (outcome.code, outcome.json["ok"]) == (2, True)
    assert "No space left" in outcome.err
