"""The parameters of the model, and the checks of every argument that the package takes."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdrskg.errors import InputError

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_SUBCARRIERS = 4096
MIN_SNR_DB, MAX_SNR_DB = -30.0, 60.0
MIN_THETA, MAX_THETA = 1e-9, 1e4
_GAINS_BY_DEFAULT = 1_000_000
_MAX_GAINS = 20_000_000


@dataclass(frozen=True)
class Setting:
    """Rayleigh block fading of unit mean gain on independent subcarriers, and what the key costs there.

    kappa: reconciliation bits per key bit. beta: key bits per data bit, where 1 is a one-time pad.
    csi_error: the variance of the error in the channel estimate.
    """

    subcarriers: int
    snr_db: float
    kappa: float = 2.0
    beta: float = 1e-4
    csi_error: float = 0.0

    def __post_init__(self) -> None:
        check_count("subcarriers", self.subcarriers, 1, MAX_SUBCARRIERS)
        check_range("the SNR in dB", self.snr_db, MIN_SNR_DB, MAX_SNR_DB)
        check_range("kappa (reconciliation bits per key bit)", self.kappa, 1e-3, 1e3)
        check_range("beta (key bits per data bit)", self.beta, 1e-9, 1)
        check_range("the CSI error variance", self.csi_error, 0, 1)

    @property
    def power(self) -> float:
        """P, the mean power of a subcarrier over the noise."""
        return 10 ** (self.snr_db / 10)

    @property
    def gain_scale(self) -> float:
        """What estimation error leaves of each gain: 1 / (e P + 1)."""
        return 1 / (self.csi_error * self.power + 1)

    @property
    def data_share(self) -> float:
        """The most of a frame's rate that leaves room for the syndrome: 1 / (1 + kappa beta)."""
        return 1 / (1 + self.kappa * self.beta)


def check_range(name: str, value: float, lowest: float, highest: float) -> None:
    if not isinstance(value, float | int | Real) or not lowest <= value <= highest:
        raise InputError(f"{name} is {value}; give a number from {lowest:g} to {highest:g}")


def check_count(name: str, value: int, lowest: int, highest: int) -> None:
    if not isinstance(value, Integral) or not lowest <= value <= highest:
        raise InputError(f"{name} is {value}; give a whole number from {lowest:,} to {highest:,}")


def checked_array(name: str, values: ArrayLike) -> Floats:
    """`values` as a contiguous array of floats, with the subcarriers on its last axis."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length; give one value a subcarrier in each") from None
    if array.dtype.kind not in "fiu" or array.ndim == 0 or array.size == 0:
        raise InputError(f"{name} must be real numbers; give an array with one for each subcarrier")
    if not (array.min() >= 0 and array.max() < np.inf):
        raise InputError(f"{name} hold a negative, infinite or missing value; give linear values, not dB")
    return np.ascontiguousarray(array, dtype=np.float64)


def draw_count(subcarriers: int, draws: int | None) -> int:
    """By default a fixed number of gains in all, since a frame of many subcarriers is an average already."""
    if draws is None:
        return min(_GAINS_BY_DEFAULT // subcarriers, 200_000)
    check_count("draws", draws, 100, _MAX_GAINS // max(subcarriers, 10))
    return draws


def check_seed(seed: int) -> None:
    check_count("the seed", seed, 0, 2**63 - 1)


def generator(seed: int) -> np.random.Generator:
    check_seed(seed)
    return np.random.default_rng(seed)


def stratified(rng: np.random.Generator, draws: int, subcarriers: int) -> Floats:
    """A Latin hypercube on [0, 1), which takes most of the sampling noise out of any sum over subcarriers."""
    strata = rng.permuted(np.broadcast_to(np.arange(draws), (subcarriers, draws)), axis=1).T
    return (strata + rng.random((draws, subcarriers))) / draws
