"""Effective rates of the parallel and the sequential scheme under a delay constraint.

The effective rate of a service S is -(1/theta) ln E[exp(-theta S)]. At large theta that mean is ruled by frames so
poor that plain Monte Carlo never draws one, and so reads too high. We draw poor frames on purpose, and weight them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdrskg.schedule.average import sequential_frames, water_filled_rates
from sdrskg.schedule.policy import DelayPolicy, log_gain_edges
from sdrskg.schedule.setting import Floats, Mask, Setting, draw_count, generator, stratified
from sdrskg.schedule.subset import greedy, knapsack

# A set serves close to a fixed share of each frame, so most draws are tilted for just that share. The others
# cover narrow frames, where whole subcarriers make the share uneven.
_TILTS = (1.0, 1.0, 1.0, 1.0, 1.1, 0.9, 0.8, 0.65, 0.45, 0.0)
_GRID_PANELS = 1000


@dataclass(frozen=True)
class EffectiveRates:
    """Bits a symbol, per subcarrier of the whole band (F = N)."""

    best_effective_capacity: float  # E_opt: every subcarrier carries data
    greedy: float
    knapsack: float
    sequential: float
    greedy_syndrome: float  # over greedy's D'
    greedy_standard_error: float


def effective_rates(setting: Setting, theta: float, draws: int | None = None, seed: int = 0) -> EffectiveRates:
    """All schemes under the best power for `theta`. E_opt and the sequential rate come from quadrature."""
    policy = DelayPolicy(setting, theta)
    share = setting.data_share
    frames = TiltedFrames(policy, share, draws, seed)
    by_greedy, standard_error = frames.effective_rate(greedy)
    by_knapsack, _ = frames.effective_rate(knapsack)
    syndrome, _ = TiltedFrames(policy, 1 - share, draws, seed).effective_rate(lambda rates, _: ~greedy(rates, share))
    return EffectiveRates(
        best_effective_capacity=policy.effective_capacity(),
        greedy=by_greedy,
        knapsack=by_knapsack,
        sequential=sequential_rate(policy, setting, mean_capacity(setting, draws, seed)),
        greedy_syndrome=syndrome,
        greedy_standard_error=standard_error,
    )


def mean_capacity(setting: Setting, draws: int | None = None, seed: int = 0) -> float:
    return float(water_filled_rates(setting, draws, seed).sum(axis=1).mean())


def sequential_rate(policy: DelayPolicy, setting: Setting, capacity: float) -> float:
    """F = N (L + M) / L, with the L and M that the mean capacity of water-filling gives."""
    syndrome_frames, data_frames = sequential_frames(setting, capacity)
    return policy.effective_capacity(data_frames / (data_frames + syndrome_frames))


class TiltedFrames:
    """Frames drawn for estimating E[exp(-theta S_D)], where S_D is near `share` of the whole frame's service S.

    Weighting the fading by exp(-theta share S) keeps the subcarriers independent, so it is easy to draw from.
    The draws are a mixture of such tilts.
    """

    def __init__(self, policy: DelayPolicy, share: float, draws: int | None = None, seed: int = 0) -> None:
        self._policy, self._share = policy, share
        subcarriers = policy.setting.subcarriers
        each = draw_count(subcarriers, draws) // len(_TILTS)
        rng = generator(seed)
        tilts = [min(tilt * share, 1.0) for tilt in _TILTS]
        self._rates = np.concatenate(
            [_tilted_rates(policy, tilt, stratified(rng, each, subcarriers)) for tilt in tilts]
        )
        self._service = self._rates.mean(axis=1)
        log_densities = [-policy.theta * tilt * self._service - subcarriers * policy.log_moment(tilt) for tilt in tilts]
        log_weights = -policy.theta * share * self._service - np.logaddexp.reduce(log_densities, axis=0)
        self._log_weights = log_weights - _log_sum(log_weights)

    def effective_rate(self, choose: Callable[[Floats, float], Mask]) -> tuple[float, float]:
        """The effective rate of the sets that `choose` picks, and its standard error.

        Quadrature gives the rate of the exact share, and the draws only what whole subcarriers lose against it.
        """
        theta = self._policy.theta
        served = (self._rates * choose(self._rates, self._share)).mean(axis=1)
        if not served.any():
            return 0.0, 0.0
        log_terms = self._log_weights + theta * (self._share * self._service - served)
        log_ratio = _log_sum(log_terms)
        error = math.sqrt(((np.exp(log_terms - log_ratio) - np.exp(self._log_weights)) ** 2).sum())
        return max(self._policy.effective_capacity(self._share) - log_ratio / theta, 0.0), error / theta


def _tilted_rates(policy: DelayPolicy, tilt: float, uniform: Floats) -> Floats:
    """Invert the distribution of a subcarrier's rate R, weighted by exp(-theta tilt R / N)."""
    edges = log_gain_edges(policy.log_cutoff, _GRID_PANELS)
    middles = (edges[1:] + edges[:-1]) / 2
    decay = policy.theta * tilt / policy.setting.subcarriers * policy.rates_of_logs(middles)
    log_masses = np.append(policy.log_outage, np.log(np.diff(edges)) + middles - np.exp(middles) - decay)
    cumulative = np.cumsum(np.exp(log_masses - log_masses.max()))
    return np.interp(uniform * cumulative[-1], cumulative, policy.rates_of_logs(edges))


def _log_sum(logs: Floats) -> float:
    """Pairwise summation, since the result is divided by theta, which may be tiny."""
    peak = logs.max()
    return float(peak + np.log(np.exp(logs - peak).sum()))
