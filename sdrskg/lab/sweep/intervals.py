"""Means over seeds, with 95 % confidence intervals."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import ndtri, stdtrit

CONFIDENCE = 0.95
_UPPER_TAIL = (1 + CONFIDENCE) / 2


@dataclass(frozen=True)
class Estimate:
    """What too few values cannot give is NaN."""

    count: int
    mean: float = math.nan
    low: float = math.nan
    high: float = math.nan


def mean_of(values: Sequence[float], least: float = 0.0, most: float = math.inf) -> Estimate:
    """Student's interval, cut off at the `least` and the `most` that the quantity can be."""
    if len(values) < 2:
        return Estimate(len(values), *values)
    mean = statistics.fmean(values)
    reach = float(stdtrit(len(values) - 1, _UPPER_TAIL)) * statistics.stdev(values) / math.sqrt(len(values))
    return Estimate(len(values), mean, max(least, mean - reach), min(most, mean + reach))


def share_of(values: Sequence[float]) -> Estimate:
    """Of ones among zeros and ones. Wilson's interval keeps its width where all are alike."""
    if not (count := len(values)):
        return Estimate(0)
    share, pull = sum(values) / count, float(ndtri(_UPPER_TAIL)) ** 2 / count
    middle = (share + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Estimate(count, share, middle - reach if share > 0 else 0.0, middle + reach if share < 1 else 1.0)
