import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrskg.errors import InputError
from sdrskg.schedule import Setting, schedule_frame, water_fill

gain_lists = st.lists(st.just(0.0) | st.floats(1e-4, 1e4), min_size=1, max_size=40).filter(any)


def water_fill_by_sorting(gains, power):
    with np.errstate(divide="ignore"):
        floors = 1 / np.asarray(gains)
    levels = (power * len(floors) + np.cumsum(np.sort(floors))) / np.arange(1, len(floors) + 1)
    return np.maximum(levels.min() - floors, 0)


@given(gain_lists, st.floats(1e-3, 1e4))
def test_agrees_with_the_sorting_algorithm_and_spends_all_the_power(gains, power):
    powers = water_fill(gains, power)
    assert powers == pytest.approx(water_fill_by_sorting(gains, power), abs=1e-9)
    assert powers.mean() == pytest.approx(power)


def test_a_case_worked_by_hand():
    # Floors of 1, 2 and 10 under 3 units of water: the level is 3.
    assert water_fill([1, 0.5, 0.1], 1).tolist() == [2, 1, 0]


def test_frames_are_filled_each_on_its_own():
    gains = np.random.default_rng(0).exponential(size=(3, 4, 5))
    assert np.array_equal(water_fill(gains, 2)[1, 2], water_fill(gains[1, 2], 2))


def test_extreme_frames():
    assert water_fill([0, 0], 1).tolist() == [0, 0]
    assert water_fill([1e-30, 1e-31], 1).tolist() == [2, 0]


def test_estimation_error_acts_as_a_loss_of_snr():
    gains = np.random.default_rng(1).exponential(size=12)
    impaired = schedule_frame(gains, Setting(12, snr_db=10, csi_error=0.1))
    assert impaired.rates == pytest.approx(schedule_frame(gains, Setting(12, 10 * np.log10(5))).rates)


@pytest.mark.parametrize("gains", [[], 1.0, [1, -1], [1, np.nan], [np.inf], [1j], ["a"], [[1], [1, 2]], None])
def test_unusable_gains_are_refused(gains):
    with pytest.raises(InputError, match="gains"):
        water_fill(gains, 1)


def test_a_frame_of_the_wrong_width_is_refused():
    with pytest.raises(InputError, match="each of 12"):
        schedule_frame([1, 2], Setting(12, 10))
