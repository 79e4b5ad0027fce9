import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.errors import InputError
from sdrskg.schedule import Setting, greedy, knapsack, schedule_frame
from sdrskg.schedule.subset import RESOLUTION

rate_lists = st.lists(st.sampled_from([0.0, 1.0, 2.0]) | st.floats(0.001, 20), min_size=1, max_size=12)
ROUNDING = 1e-12


def plain_greedy(rates, share):
    order = np.argsort(-rates, kind="stable")
    budget, taken = share * np.cumsum(rates[order])[-1], 0.0
    chosen = np.zeros(len(rates), bool)
    for index in order:
        if rates[index] > 0 and taken + rates[index] <= budget:
            chosen[index] = True
            taken += rates[index]
    return chosen


def assert_near_exhaustive_search(rates, share, resolution):
    sums = np.zeros(1)
    for rate in rates:
        sums = np.concatenate([sums, sums + rate])
    budget = share * rates.sum()
    best = sums[sums <= budget * (1 - ROUNDING)].max()
    chosen = knapsack(rates, share, resolution)
    assert best - resolution * budget <= rates @ chosen <= budget * (1 + ROUNDING)
    assert rates @ chosen >= rates @ greedy(rates, share) - ROUNDING
    assert not chosen[rates == 0].any()


@given(rate_lists, st.floats(0, 1))
def test_greedy_agrees_with_a_plain_loop(rates, share):
    assert np.array_equal(greedy(rates, share), plain_greedy(np.array(rates), share))


def test_greedy_skips_what_does_not_fit_and_tries_the_weakest_too():
    assert greedy([1, 5, 4, 6], 7 / 16).tolist() == [True, False, False, True]


def test_the_knapsack_finds_what_greedy_misses():
    assert greedy([6, 5, 5, 4], 0.45).tolist() == [True, False, False, False]
    assert knapsack([6, 5, 5, 4], 0.45) @ [6, 5, 5, 4] == 9


@given(rate_lists, st.floats(0, 1), st.sampled_from([1e-9, RESOLUTION, 0.01, 0.1]))
def test_the_knapsack_matches_exhaustive_search(rates, share, resolution):
    assert_near_exhaustive_search(np.array(rates), share, resolution)


@pytest.mark.parametrize("subcarriers", [*range(1, 13), 18])
def test_the_knapsack_matches_exhaustive_search_on_fading(subcarriers):
    rng = np.random.default_rng(subcarriers)
    for _ in range(150 if subcarriers <= 12 else 30):
        setting = Setting(subcarriers, snr_db=rng.uniform(-5, 30), beta=10 ** rng.uniform(-3, 0))
        rates = schedule_frame(rng.exponential(size=subcarriers), setting).rates
        assert_near_exhaustive_search(rates, setting.data_share, rng.choice([RESOLUTION, 0.003, 0.03]))


@pytest.mark.parametrize("subcarriers", [24, 64, 1000])
def test_wide_frames_stay_between_greedy_and_the_budget(subcarriers):
    rates = np.log2(1 + 10 * np.random.default_rng(0).exponential(size=(50, subcarriers)))
    found = (rates * knapsack(rates, 0.4)).sum(axis=1)
    assert (found >= (rates * greedy(rates, 0.4)).sum(axis=1) - 1e-9).all()
    assert found / (0.4 * rates.sum(axis=1)) == pytest.approx(1 - RESOLUTION / 2, abs=RESOLUTION / 2 + ROUNDING)


def test_a_whole_share_takes_all_that_has_power():
    rates = np.random.default_rng(0).random((200, 30)).round(1)
    assert np.array_equal(greedy(rates, 1), rates > 0)
    assert np.array_equal(knapsack(rates, 1), rates > 0)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="share"):
        greedy([1, 2], 1.5)
    with pytest.raises(InputError, match="coarser"):
        knapsack(np.ones(64), 0.5, resolution=1e-9)
