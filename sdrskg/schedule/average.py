"""Scheduling for the average rate: the parallel scheme, the sequential scheme, and their efficiencies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sdrskg.errors import InputError
from sdrskg.schedule.power import shannon_rates, water_fill
from sdrskg.schedule.setting import Floats, Mask, Setting, checked_array, draw_count, generator, stratified
from sdrskg.schedule.subset import greedy, knapsack


@dataclass(frozen=True)
class FrameSchedule:
    """The power and rate of each subcarrier. `data` is True on D and False on D'."""

    powers: Floats
    rates: Floats
    data: Mask


@dataclass(frozen=True)
class Efficiency:
    """`greedy`, `knapsack` and `sequential` are each the share of the mean capacity that carries data."""

    greedy: float
    knapsack: float
    sequential: float
    data_subcarriers: float  # mean size of greedy's D
    mean_capacity: float  # E[C], bits a frame
    key_constraint_ratio: float  # E[C_SKG] / (beta E[C_D]) under greedy; below 1 there is too little key
    syndrome_frames: int  # M of the sequential scheme
    data_frames: int  # L


def schedule_frame(
    gains: ArrayLike, setting: Setting, choose: Callable[[Floats, float], Mask] = greedy
) -> FrameSchedule:
    """Water-fill one frame, or many, and split it. `gains` are |h|^2, of mean 1, and `choose` picks D."""
    usable = checked_array("the gains", gains) * setting.gain_scale
    if usable.shape[-1] != setting.subcarriers:
        raise InputError(
            f"a frame has {usable.shape[-1]} gains; give one for each of {setting.subcarriers} subcarriers"
        )
    powers = water_fill(usable, setting.power)
    rates = shannon_rates(usable, powers)
    return FrameSchedule(powers, rates, choose(rates, setting.data_share))


def efficiency(setting: Setting, draws: int | None = None, seed: int = 0) -> Efficiency:
    """Both schemes over `draws` frames of Rayleigh fading."""
    return efficiency_curve(setting, [setting.beta], draws, seed)[0]


def efficiency_curve(
    setting: Setting, betas: Sequence[float], draws: int | None = None, seed: int = 0, with_knapsack: bool = True
) -> list[Efficiency]:
    """`efficiency` at each beta, on the same frames. Without the knapsack, that field is NaN."""
    rates = water_filled_rates(setting, draws, seed)
    capacity = rates.sum()
    mean_capacity = float(capacity / len(rates))
    # The paper's variance for the j-th strongest subcarrier is the sum of 1 / q^2 from q = j to N.
    variances = np.cumsum(1 / np.arange(setting.subcarriers, 0, -1) ** 2)[::-1]
    key_rates = key_capacity(setting.power * variances)

    curve = []
    for beta in betas:
        point = replace(setting, beta=beta)
        data = greedy(rates, point.data_share)
        data_rate = (rates * data).sum()
        best_rate = (rates * knapsack(rates, point.data_share)).sum() if with_knapsack else math.nan
        key_rate = (~data).sum(axis=0) @ key_rates
        syndrome_frames, data_frames = sequential_frames(point, mean_capacity)
        curve.append(
            Efficiency(
                greedy=float(data_rate / capacity),
                knapsack=float(best_rate / capacity),
                sequential=data_frames / (data_frames + syndrome_frames),
                data_subcarriers=float(data.sum() / len(rates)),
                mean_capacity=mean_capacity,
                key_constraint_ratio=float(key_rate / (beta * data_rate)) if data_rate else math.inf,
                syndrome_frames=syndrome_frames,
                data_frames=data_frames,
            )
        )
    return curve


def water_filled_rates(setting: Setting, draws: int | None, seed: int) -> Floats:
    """Rates of random frames, each sorted from the strongest subcarrier to the weakest."""
    uniform = stratified(generator(seed), draw_count(setting.subcarriers, draws), setting.subcarriers)
    gains = np.ascontiguousarray(np.sort(-np.log1p(-uniform), axis=1)[:, ::-1]) * setting.gain_scale
    return shannon_rates(gains, water_fill(gains, setting.power))


def key_capacity(snr: ArrayLike) -> Floats:
    """Key bits a probe from one subcarrier whose fading stands `snr` (linear) above the noise."""
    linear = np.asarray(snr, dtype=np.float64)
    return np.log1p(linear / (2 + 1 / linear)) / math.log(2)


def sequential_frames(setting: Setting, mean_capacity: float) -> tuple[int, int]:
    """(M, L): the whole frames that one key's syndrome takes, and those that the key then covers."""
    key_bits = setting.subcarriers * float(key_capacity(setting.power))
    return math.ceil(setting.kappa * key_bits / mean_capacity), math.floor(key_bits / (setting.beta * mean_capacity))
