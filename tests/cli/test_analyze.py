import pytest

from sdrskg.schedule import Setting, efficiency

MODEL = ("--subcarriers", 12, "--snr-db", 5, "--kappa", 2, "--beta", 0.1)


def test_efficiency_gives_what_the_library_gives(cli):
    found = cli("analyze", "efficiency", *MODEL, "--csi-error", 0.1, "--draws", 500, "--json").json
    expected = efficiency(Setting(12, 5, 2, 0.1, 0.1), draws=500)
    for field in ("greedy", "knapsack", "sequential", "data_subcarriers", "mean_capacity", "key_constraint_ratio"):
        assert found[field] == getattr(expected, field)
    assert "less key than beta asks for" in cli("analyze", "efficiency", *MODEL, "--draws", 500).out


def test_delay(cli):
    found = cli("analyze", "delay", *MODEL, "--theta", 1, "--deadline-frames", 2, "--draws", 2000, "--json").json
    assert found["sequential"] < found["greedy"] < found["knapsack"] < found["best_effective_capacity"]
    assert found["delay_outage"] == pytest.approx(0.053, abs=0.002)


def test_a_band_that_cannot_be_split_still_gives_strict_json(cli):
    found = cli("analyze", "efficiency", "--subcarriers", 1, "--draws", 100, "--json").json
    assert (found["greedy"], found["key_constraint_ratio"]) == (0, None)


def test_a_queue_whose_tail_was_not_seen_exits_3(cli):
    outcome = cli("analyze", "queue", *MODEL, "--theta", 1e-4, "--frames", 1000, "--json")
    assert outcome.code == 3
    assert "more frames" in outcome.json["reason"]


@pytest.mark.parametrize(
    ("option", "values", "named"),
    [
        ("--subcarriers", [0, -3, 10**9, 2.5], "subcarriers"),
        ("--snr-db", ["nan", "inf", 1000, "10dB"], "snr"),
        ("--kappa", [0, -1, "inf"], "kappa"),
        ("--beta", [0, -0.1, 1.5, "nan"], "beta"),
        ("--csi-error", [-0.1, 2], "csi error"),
        ("--theta", [0, -1, 1e9, "nan"], "theta"),
        ("--draws", [0, 10**12], "draws"),
        ("--seed", [-1], "seed"),
    ],
)
def test_parameters_out_of_range_are_refused_in_one_line(cli, option, values, named):
    for value in values:
        for command in ["delay"] if option == "--theta" else ["delay", "efficiency"]:
            assert named in cli("analyze", command, *MODEL, option, value, "--json").error.lower()
