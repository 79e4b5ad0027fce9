import matplotlib
import numpy as np
import pytest

from sdrskg.keygen import Ledger
from sdrskg.lab.report.channels import Channels, channel_figures, decibels
from sdrskg.lab.report.waterfall import ledger_figure, steps_of
from tests.lab.report.pages import HOSTILE, Page


def page_of(parts, tmp_path):
    (tmp_path / "part.html").write_text(f"<body>{''.join(parts)}</body>", encoding="utf-8")
    return Page(tmp_path / "part.html")


def test_a_key_from_one_value_a_probe(cli, tmp_path):
    channel, *noise = np.random.default_rng(1).standard_normal((3, 1500))
    alice, bob, report = tmp_path / f"{HOSTILE}.npy", tmp_path / "bob.npy", tmp_path / "keys" / "r.html"
    for path, own in zip((alice, bob), noise, strict=True):
        np.save(path, -60 + 4 * channel + 0.2 * own)
    outcome = cli("keygen", "--alice", alice, "--bob", bob, "--out", report.parent, "--report", report, "--json")
    page = Page(report)
    assert page.headings(1) == [f"A key of {outcome.json['key_bits']:,} bits"]
    assert page.headings()[:3] == [
        "The signal level over time",
        "Alice against Bob",
        "The ledger, from raw bits to key",
    ]
    assert HOSTILE in page.text
    assert all(address.startswith("data:") for address in page.addresses)
    assert (report.parent / "alice.key").read_bytes()[:8].hex() not in page.source


def test_logs_without_a_key_are_reported_too(cli, tmp_path, undrawn):
    for name, trace in zip("ab", np.random.default_rng(1).random((2, 5, 3)), strict=True):
        np.save(tmp_path / name, trace)
    logs = "--alice", tmp_path / "a.npy", "--bob", tmp_path / "b.npy"
    outcome = cli("keygen", *logs, "--report", tmp_path / "r.html", "--json")
    assert outcome.code == 3
    assert Page(tmp_path / "r.html").text.lower().startswith(f"sdrskg keygen no key {outcome.json['reason']}".lower())


@pytest.mark.filterwarnings("error")
def test_huge_and_empty_traces_make_a_small_page(tmp_path):
    huge = np.random.default_rng(1).random((20_000, 300), np.float32)
    traces = {"alice": huge, "eve": np.full((20_000, 1), np.nan)}
    page = page_of(channel_figures(Channels(traces), {}), tmp_path)
    assert "first 400 of 20,000 probes" in page.text
    assert len(page.source) < 150_000


def test_amplitudes_gains_and_decibels_look_alike():
    amplitudes = np.array([[0.1], [1], [10], [np.nan]])
    for trace in amplitudes, 3j * amplitudes, 20 * np.log10(amplitudes) - 70:
        np.testing.assert_allclose(decibels(trace, slice(None)).ravel(), [-20, 0, 20, np.nan], atol=1e-9)


def test_each_bar_of_the_waterfall_starts_where_the_last_ended():
    steps = steps_of(Ledger(1000, {"map": 36, "syndrome": 600, "nothing": 0}, 256), 2500)
    assert [(step.name, step.start, step.start + step.bits) for step in steps] == [
        ("raw bits", 0, 2500),
        ("predictable", 2500, 1000),
        ("entropy", 0, 1000),
        ("syndrome", 1000, 400),
        ("map", 400, 364),
        ("unused", 364, 256),
        ("key", 0, 256),
    ]
    assert [step.bits for step in steps_of(Ledger(10, {"syndrome": 50}), 0) if step.name == "shortfall"] == [-40]


def test_a_name_in_a_plot_stays_text_whatever_the_users_matplotlibrc(tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        figure = ledger_figure(Ledger(100, {"$\\frac$ <b>\x01": 10}), 200)
    assert "$\\frac$ <b>\ufffd" in page_of([figure], tmp_path).plot_labels()[0]
