"""Against an independent evaluation of the paper's formulas."""

import json

import pytest

from sdrskg.schedule import DelayPolicy, Setting, effective_rates, efficiency


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "paper_reference.json").read_text())


def setting_of(row):
    return Setting(**{key: row[key] for key in ("subcarriers", "snr_db", "kappa", "beta", "csi_error") if key in row})


def test_efficiencies(reference):
    assert len(reference["efficiency"]) == 24
    for row in reference["efficiency"]:
        result = efficiency(setting_of(row), draws=3000)
        for scheme in {"greedy", "knapsack", "sequential"} & set(row):
            assert getattr(result, scheme) == pytest.approx(row[scheme], abs=0.002), row
        assert result.data_subcarriers == pytest.approx(row["data_subcarriers"], abs=0.1), row
        assert result.mean_capacity == pytest.approx(row["mean_capacity"], rel=0.001), row


def test_best_effective_capacities(reference):
    assert len(reference["best_effective_capacity"]) == 18
    for row in reference["best_effective_capacity"]:
        policy = DelayPolicy(setting_of(row), row["theta"])
        assert policy.effective_capacity() == pytest.approx(row["value"], abs=1e-4), row


def test_greedy_effective_rates(reference):
    assert len(reference["greedy_effective_rate"]) == 12
    for row in reference["greedy_effective_rate"]:
        result = effective_rates(setting_of(row), row["theta"], draws=2000)
        assert result.greedy == pytest.approx(row["value"], rel=0.003), row
        assert result.greedy <= result.knapsack <= result.best_effective_capacity
