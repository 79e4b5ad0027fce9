import csv
import io
import math

import pytest
from scipy import stats

from sdrskg.lab.sweep.intervals import mean_of, share_of
from sdrskg.lab.sweep.tables import as_csv


def test_the_interval_of_a_mean_is_students():
    values = [9.0, 11.5, 10.2, 8.7, 12.1]
    found = mean_of(values)
    assert (found.low, found.high) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval()))
    assert (mean_of([0, 0, 9]).low, mean_of([0.5, 1], most=1).high) == (0, 1)
    assert (mean_of([4]).mean, math.isnan(mean_of([4]).low), math.isnan(mean_of([]).mean)) == (4, True, True)


@pytest.mark.parametrize("ones", [0, 3, 10])
def test_the_interval_of_a_share_is_wilsons(ones):
    found = share_of([1] * ones + [0] * (10 - ones))
    assert (found.low, found.high) == pytest.approx(tuple(stats.binomtest(ones, 10).proportion_ci(method="wilson")))


def test_text_stays_text_and_numbers_stay_numbers():
    values = ["=1+1", "\t@SUM(A1)", "a;=1\n=2", "-x", -3.5, math.nan, None]
    _, row = csv.reader(io.StringIO(as_csv([dict(zip("abcdefg", values, strict=True))]).decode()))
    assert row == ["'=1+1", "'@SUM(A1)", "a,=1 =2", "'-x", "-3.5", "", ""]
