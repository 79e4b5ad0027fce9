import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from sdrskg.auth import puf_statistics
from sdrskg.auth.planning import plan
from sdrskg.auth.survey import survey
from sdrskg.errors import InputError
from tests.auth.devices import noisy_reads, random_cells


def key_bits(reads):
    return plan(survey(reads)).ledger.key_bits


@pytest.mark.parametrize("ones", [0.5, 0.7, 0.9, 0.95])
def test_bias_lowers_the_key_and_the_ledger_balances(ones):
    ledger = plan(survey(noisy_reads(random_cells(0, ones=ones)))).ledger
    assert 0 < ledger.key_bits <= ledger.entropy_bits - sum(ledger.charges.values())
    assert ledger.entropy_bits < 8 * 4096 * -np.log2(ones)
    assert ledger.entropy_bits < 8 * 4096 * ones * (1 - ones)  # the pairs that differ


def test_smoothing_stays_below_the_exact_smooth_min_entropy():
    result = survey(noisy_reads(random_cells(0, 300)))
    chance = result.guessing_probability
    assert not result.patterned
    for pairs in (100, 400, 2000):
        likely = binom.isf(2**-32, pairs, chance)
        exact = -likely * np.log2(chance) - (pairs - likely) * np.log2(1 - chance)
        assert -pairs * np.log2(chance) <= result.entropy_bits(pairs) <= exact


def test_an_outlier_is_set_aside():
    reads = noisy_reads(random_cells(0))
    reads[1, :1500] = 0
    result = survey(reads)
    assert (result.outliers, result.reads) == ((1,), 4)
    assert result.cell_errors == pytest.approx(0.04, abs=0.005)


@pytest.mark.parametrize("period", [512, 777])
def test_copies_count_once_whether_their_noise_is_shared_or_not(period):
    cells = random_cells(0, period)
    once = key_bits(noisy_reads(cells))
    assert once >= 128
    assert key_bits(np.tile(noisy_reads(cells), 8)) == pytest.approx(once, abs=128)
    assert key_bits(noisy_reads(np.tile(cells, 8))) <= once + 128
    assert key_bits(noisy_reads(np.concatenate([cells, ~cells]))) <= once + 128


def test_cells_that_software_wrote_are_left_out():
    reads = noisy_reads(random_cells(0))
    reads[:, :2000] = random_cells(9, 2000)
    assert survey(reads).addresses.min() >= 1998


@pytest.mark.parametrize(
    "cells",
    [
        np.zeros(4096, np.uint8),
        np.tile(np.array([0xAA, 0x55], np.uint8), 2048),
        np.tile(random_cells(0, 37), 100),
        np.arange(4096).astype(np.uint8),
        np.packbits(np.repeat(np.unpackbits(random_cells(0, 16)), 256)),
        random_cells(0, 64),
    ],
    ids=["zeros", "stripes", "short period", "counter", "long runs", "tiny"],
)
def test_noise_on_a_pattern_is_no_key(cells):
    assert key_bits(noisy_reads(cells)) == 0


def test_a_layout_that_favours_some_positions_is_charged():
    favoured = np.resize(np.random.default_rng(1).choice([0.4, 0.6], 64), 8 * 8192)
    result = survey(noisy_reads(np.packbits(np.random.default_rng(2).random(8 * 8192) < favoured)))
    first, second = favoured[:64].reshape(-1, 2, 8).transpose(1, 0, 2)
    one_way, other_way = first * (1 - second), second * (1 - first)
    truth = np.maximum(one_way, other_way).sum() / (one_way + other_way).sum()
    assert result.patterned
    assert truth - 0.01 < result.guessing_probability < truth + 0.03


def test_what_other_chips_share_is_worth_nothing():
    clones = np.stack([noisy_reads(random_cells(0), seed=seed) for seed in (1, 2)])
    assert puf_statistics(clones[:1]).key_bits > 1024
    assert puf_statistics(clones).key_bits == 0


@pytest.mark.parametrize(
    ("reads", "cause"),
    [
        (noisy_reads(random_cells(0), 2), "at least 3"),
        (np.tile(random_cells(0), (5, 1)), "at least 3"),
        (np.stack([random_cells(seed) for seed in range(5)]), "differ too much"),
    ],
)
def test_reads_that_show_nothing_about_noise_are_refused(reads, cause):
    with pytest.raises(InputError, match=cause):
        survey(reads)


@given(st.integers(1, 6), st.integers(1, 40), st.floats(0, 0.5), st.floats(0, 1))
def test_tiny_read_outs_give_no_key_and_no_crash(count, size, errors, ones):
    assert puf_statistics(noisy_reads(random_cells(0, size, ones), count, errors)[None]).key_bits == 0


# The shares are those that the data's source notes give.
@pytest.mark.parametrize(
    ("name", "shares", "least", "most"),
    [("stm32f401", (0.506, 0.050, 0.496), 1024, 16384), ("23lc1024", (0.69, 0.051, 0.414), 128, 256)],
)
def test_statistics_of_real_chips(shared, name, shares, least, most):
    result = puf_statistics(np.load(shared / "data/sram" / f"{name}.npy"))
    assert (result.bias, result.intra_distance, result.inter_distance) == pytest.approx(shares, rel=0.015)
    assert least <= result.key_bits <= most


def test_the_overlapping_rows_of_the_real_23lc1024_read_outs_count_once(shared):
    for reads in np.load(shared / "data/sram/23lc1024.npy"):
        addresses = survey(reads[:5]).addresses.ravel()
        true_addresses = addresses // 32 + addresses % 32  # each row of 32 bytes starts one byte after the last
        assert 270 < len(addresses) <= len(set(true_addresses.tolist())) + 2
