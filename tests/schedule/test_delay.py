import math

import numpy as np
import pytest
from scipy import special

from sdrskg.errors import InputError
from sdrskg.schedule import DelayPolicy, Setting, delay_outage, effective_rates, greedy, theta_for_deadline, water_fill
from sdrskg.schedule.delay import TiltedFrames


def whole_band(rates, share):
    return np.ones(rates.shape, bool)


@pytest.mark.parametrize("subcarriers", [1, 12, 4096])
@pytest.mark.parametrize("snr_db", [-30, 5, 60])
@pytest.mark.parametrize("theta", [0.1, 10, 1e4])
def test_quadrature_agrees_with_the_incomplete_gamma_function(subcarriers, snr_db, theta):
    policy = DelayPolicy(Setting(subcarriers, snr_db), theta)
    s, log_cutoff = policy.exponent, policy.log_cutoff
    if log_cutoff > -600:
        cutoff = math.exp(log_cutoff)
        upper, integral = special.gamma(s) * special.gammaincc(s, cutoff), special.exp1(cutoff)
        log_outage = math.log(-math.expm1(-cutoff))
    else:  # the leading terms of the series, since the cut-off underflows
        upper, integral = special.gamma(s) - math.exp(s * log_cutoff) / s, -np.euler_gamma - log_cutoff
        log_outage = log_cutoff
    assert math.exp(-s * log_cutoff) * upper - integral == pytest.approx(10 ** (snr_db / 10), rel=1e-5)
    log_moment = np.logaddexp(log_outage, (1 - s) * log_cutoff + math.log(upper))
    assert policy.effective_capacity() == pytest.approx(-subcarriers * log_moment / theta, rel=1e-5)


def test_the_power_runs_from_water_filling_to_channel_inversion():
    gains = -np.log((np.arange(100_000) + 0.5) / 100_000)
    lenient = DelayPolicy(Setting(12, 5), 1e-9).powers(gains)
    assert lenient == pytest.approx(water_fill(gains, 10**0.5), abs=1e-3)
    received = (DelayPolicy(Setting(12, 5), 1e4).powers(gains) * gains)[gains > 0.01]
    assert received.max() / received.min() < 1.1


def test_the_power_has_the_given_mean_also_with_estimation_error():
    gains = -np.log((np.arange(100_000) + 0.5) / 100_000)
    policy = DelayPolicy(Setting(12, 10, csi_error=0.1), theta=3)
    assert policy.powers(gains).mean() == pytest.approx(10, rel=1e-3)
    assert policy.powers([0.0, 1e-9]).tolist() == [0, 0]


@pytest.mark.parametrize("subcarriers", [12, 64])
def test_at_large_theta_the_weighted_draws_are_right_and_plain_ones_read_high(subcarriers):
    policy = DelayPolicy(Setting(subcarriers, 10), theta=100)
    exact = policy.effective_capacity()
    # Tilted for a smaller share than is served, so the answer does not come from the quadrature alone.
    weighted, _ = TiltedFrames(policy, 0.95, draws=8000).effective_rate(whole_band)
    assert weighted == pytest.approx(exact, rel=0.003)
    gains = np.random.default_rng(0).exponential(size=(8000, subcarriers))
    service = np.log2(1 + gains * policy.powers(gains)).mean(axis=1)
    assert -np.log(np.exp(-100 * service).mean()) / 100 > 1.015 * exact


@pytest.mark.parametrize(("theta", "beta"), [(1, 0.1), (100, 0.001), (100, 0.2)])
def test_greedy_on_two_subcarriers_agrees_with_a_double_integral(theta, beta):
    setting = Setting(2, 5, beta=beta)
    policy = DelayPolicy(setting, theta)
    edges = np.exp(np.linspace(policy.log_cutoff, 3.5, 700))
    masses = np.append(-np.expm1(-edges[0]), -np.diff(np.expm1(-edges)))
    gains = np.append(0, np.sqrt(edges[1:] * edges[:-1]))
    single = np.log2(1 + gains * policy.powers(gains))
    rates = np.stack(np.meshgrid(single, single), axis=-1)
    service = (rates * greedy(rates, setting.data_share)).mean(axis=-1)
    exact = -np.log(masses @ np.exp(-theta * service) @ masses) / theta
    result = effective_rates(setting, theta, draws=50_000)
    assert result.greedy == pytest.approx(exact, rel=0.01)
    assert result.greedy_standard_error < 0.01 * exact


def test_data_and_syndrome_share_the_capacity_when_delay_does_not_matter():
    result = effective_rates(Setting(12, 5, beta=0.1), 1e-6, draws=4000)
    assert result.greedy + result.greedy_syndrome == pytest.approx(result.best_effective_capacity, rel=0.002)
    assert result.greedy_syndrome >= 2 * 0.1 * result.greedy


def test_one_subcarrier_cannot_be_split():
    assert effective_rates(Setting(1, 10), 1, draws=100).greedy == 0


def test_theta_for_a_deadline_just_meets_it():
    setting = Setting(48, 15)
    theta = theta_for_deadline(setting, deadline_frames=0.5, outage=1e-3)
    outage = delay_outage(theta, DelayPolicy(setting, theta).effective_capacity(), 0.5)
    assert 0.99e-3 < outage <= 1e-3
    assert theta_for_deadline(setting, 5, 1e-3) < theta < theta_for_deadline(setting, 0.5, 1e-6)
    with pytest.raises(InputError, match="longer"):
        theta_for_deadline(setting, 1e-6, 1e-9)
