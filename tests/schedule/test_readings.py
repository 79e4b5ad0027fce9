"""What the paper reads from its figures. Where a reading does not hold, the test pins the numbers in the docs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from sdrskg.schedule import DelayPolicy, Setting, effective_rates, efficiency, greedy
from sdrskg.schedule.average import efficiency_curve

BETAS = (1e-4, 1e-3, 0.01, 0.1, 0.3, 1)


def curve(setting, betas=BETAS, with_knapsack=False):
    return efficiency_curve(setting, betas, draws=2000, with_knapsack=with_knapsack)


def sizes(setting):
    return np.array([point.data_subcarriers for point in curve(setting)])


def rates(subcarriers, snr_db, beta, theta):
    return effective_rates(Setting(subcarriers, snr_db, beta=beta), theta, draws=1000)


@pytest.mark.parametrize(("subcarriers", "gap"), [(12, 0.013), (64, 0.001)])
def test_4_greedy_is_almost_optimal(subcarriers, gap):
    assert all(0 <= point.knapsack - point.greedy < gap for point in curve(Setting(subcarriers, 10), BETAS, True))


def test_4b_the_schemes_agree_at_small_beta_and_parallel_wins_beyond():
    points = curve(Setting(64, 10))
    assert all(abs(point.greedy - point.sequential) < 0.002 for point in points[:2])
    assert all(point.greedy > point.sequential for point in points[2:])


def test_4a_agreement_is_only_to_3_points_and_parallel_wins_later_than_the_paper_says():
    *small, between = curve(Setting(12, 10), (1e-4, 1e-3, 0.01, 0.02))
    assert all(0.014 < point.sequential - point.greedy < 0.027 for point in small)
    assert between.sequential > between.greedy
    assert all(point.greedy > point.sequential for point in curve(Setting(12, 10), (0.06, 0.1, 0.3, 1)))


def test_5_a_larger_kappa_lowers_both():
    for low, high in zip(curve(Setting(24, 10, 2), BETAS[:-1]), curve(Setting(24, 10, 3), BETAS[:-1]), strict=True):
        assert high.greedy < low.greedy
        assert high.sequential < low.sequential


def test_6_d_grows_with_snr_and_shrinks_with_beta_kappa_and_slightly_with_error():
    setting = Setting(24, 10)
    base = sizes(setting)
    assert (sizes(replace(setting, snr_db=0)) < base).all()
    assert (sizes(replace(setting, snr_db=20)) > base).all()
    assert all(larger > smaller for larger, smaller in pairwise(base[1:]))
    assert (sizes(replace(setting, kappa=3)) < base)[2:].all()
    shrinkage = 1 - sizes(replace(setting, csi_error=0.1)) / base
    assert ((shrinkage > 0) & (shrinkage < 0.09)).all()


@pytest.mark.parametrize("subcarriers", [12, 64])
@pytest.mark.parametrize("snr_db", [10, 0.2])
@pytest.mark.parametrize("theta", [1e-4, 100])
def test_7_parallel_wins_at_large_beta(subcarriers, snr_db, theta):
    for beta in (0.25, 1):
        result = rates(subcarriers, snr_db, beta, theta)
        assert result.greedy > result.sequential


def test_7_a_narrow_band_wastes_a_subcarrier_at_large_theta_but_that_costs_less_than_a_twelfth():
    setting = Setting(12, 10, beta=1e-4)
    gains = np.random.default_rng(0).exponential(size=(1000, 12))
    served = np.log2(1 + gains * DelayPolicy(setting, 100).powers(gains))
    assert (served > 0).all()
    assert (greedy(served, setting.data_share).sum(axis=1) == 11).all()
    for theta, loss in ((1e-4, 0.026), (100, 0.023)):
        result = effective_rates(setting, theta, draws=10_000)
        assert 1 - result.greedy / result.sequential == pytest.approx(loss, abs=0.001)


@pytest.mark.parametrize("theta", [1e-4, 100])
def test_8_sequential_is_slightly_ahead_only_in_a_narrow_band(theta):
    for beta in (1e-4, 1e-3):
        narrow = rates(12, 5, beta, theta)
        assert 1.01 < narrow.sequential / narrow.greedy < 1.03
    for beta in BETAS:
        wide = rates(64, 5, beta, theta)
        assert wide.knapsack >= wide.greedy > (0.998 if beta < 0.01 else 1) * wide.sequential


def test_the_merged_constraint_leaves_too_little_key():
    assert efficiency(Setting(64, 10, 2, 0.1), draws=2000).key_constraint_ratio == pytest.approx(0.005, rel=0.05)
