"""Alice's assessment of her snapshots: what to quantise, and how much entropy it holds.

Recorded traces and the live link both come through here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdrskg.keygen import reasons
from sdrskg.keygen.coherence import thin
from sdrskg.keygen.eavesdropper import explained_share
from sdrskg.keygen.entropy import smooth_min_entropy
from sdrskg.keygen.features import present
from sdrskg.keygen.forecast import forecast
from sdrskg.keygen.layout import (
    FULL_SEGMENT,
    SEGMENT_BITS,
    SEGMENT_SNAPSHOTS,
    Grid,
    Layout,
    encode_mismatch,
    segment_count,
    segment_width,
)
from sdrskg.keygen.quantisers import Quantiser
from sdrskg.keygen.reasons import NoKeyError
from sdrskg.keygen.repeats import period, resting, returning

LEAST_SNAPSHOTS = 16
_SNAPSHOTS_PER_COMPONENT = 4
_MAX_COMPONENTS = 512
_CODING_LOSS_BITS = 0.35  # a value: what quantiser and syndrome lose against the limit. It steers choices only.
_LEAST_POWER = 1.6  # over the mismatch; a weaker component cannot pay the coding loss
_STILL_POWER = 1.0  # noise alone gives 0.5
_STILL_DEPTH = 0.45  # of the fading; noise of that much leaves no telling
_HARMONIC_FLOOR = 0.12  # of the strongest component, for Rayleigh magnitudes
_MAGNITUDE_ALLOWANCE_BITS = 0.2  # a value, for what a Gaussian fit misses in Rayleigh magnitudes
_MANY_VALUES = 500
_SPARE_BITS = 64  # left over when trimming, which goes by rough gains
_DRIFTING = 0.7  # share of snapshots on the same side of the mean as the one before
_NO_DOUBT = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """All that Alice has. Series are probes x components on Bob's scale, with NaN rows for lost probes."""

    series: np.ndarray
    rows: np.ndarray  # the snapshots
    stride: int
    disclosed_rows: np.ndarray  # all that Bob has disclosed or will, heard or not
    disclosed: np.ndarray  # the disclosed probes that both sides derive the cells from
    mismatch: np.ndarray  # variance, for each component
    fading_depth: float
    nonlinearity: float
    eve_correlation: float
    eve: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    layout: Layout
    kept: np.ndarray | None  # of the values that the layout uses, if the quantiser drops any
    cells: np.ndarray
    depth: np.ndarray  # of each cell's number, in bits
    entropy_bits: int
    disclosure_bits: int  # what the disclosed probes say about the snapshots beside them
    eve_correlation: float
    repeating: bool
    shortfall: str  # the reason to give if the entropy does not cover the charges

    def blame(self, reconciliation_bits: float) -> str:
        """A longer trace helps only if the entropy grows faster than the cost of reconciling it."""
        losing = self.shortfall == reasons.SHORT and len(self.cells) > _MANY_VALUES
        return reasons.NOISY if losing and reconciliation_bits > self.entropy_bits else self.shortfall


def assess(
    evidence: Evidence, quantiser: Quantiser, spare_bits: Callable[[Assessment], int] | None = None
) -> Assessment:
    """Raises NoKeyError if nothing is worth quantising.

    A caller who needs a key of a set length says by how many `spare_bits` an assessment exceeds it, and gets a
    smaller one where that will do.
    """
    series = evidence.series / np.sqrt(evidence.mismatch)
    held = present(series)
    power = series[held].var(axis=0)
    if power.max() < _STILL_POWER and evidence.fading_depth < _STILL_DEPTH * (1 if evidence.nonlinearity else 3):
        raise NoKeyError(reasons.STILL)
    if power.max() < _LEAST_POWER:
        raise NoKeyError(reasons.NOISY)
    periodic = period(series) is not None
    shortfall = reasons.REPEATING if periodic else reasons.SHORT

    public = evidence.disclosed_rows[evidence.disclosed_rows < len(series)]
    events = np.union1d(evidence.rows, thin(public[held[public]], evidence.stride))
    chosen = _choose(series, events, evidence, shortfall)
    stale, returned = _stale(series[:, chosen], events, evidence)
    repeating = periodic or returned > 0.5
    shortfall = reasons.REPEATING if repeating else reasons.SHORT
    fresh = events[~stale]
    chosen = _choose(series, fresh, evidence, shortfall)

    known = np.full(chosen.sum(), evidence.eve_correlation**2)
    if evidence.eve is not None:
        linear = not evidence.nonlinearity
        known = np.maximum(known, explained_share(series[fresh][:, chosen], fresh, evidence.eve, chosen, linear=linear))
    worth = _worthwhile(series, fresh, chosen, known, evidence.stride)
    if not worth.any():
        raise NoKeyError(reasons.EVE if known.mean() > 0.25 else reasons.REPEATING if repeating else reasons.NOISY)
    chosen[chosen], known = worth, known[worth]

    codes = encode_mismatch(np.sqrt(evidence.mismatch[chosen]), evidence.disclosed)
    whole = np.full(segment_count(len(evidence.rows)), FULL_SEGMENT)
    grid = Grid(Layout(chosen, codes, whole), evidence.disclosed, quantiser)
    scaled = grid.scaled(evidence.series)
    values = scaled[evidence.rows]
    error, deviation, memory_bits = _eves_view(scaled, fresh, known, evidence)

    gains = _gain_bits(deviation, values.var(axis=0))
    segments = _choose_segments(gains)
    used = Layout(chosen, codes, segments).used(len(values))
    if not repeating:
        shortfall = _blame(float(gains[used].mean()) if used.any() else 0.0, known, float(stale.mean()))
    if not used.any():
        raise NoKeyError(shortfall)

    def quantise(layout: Layout) -> Assessment:
        used = layout.used(len(values))
        component = np.nonzero(used)[1]
        cells = grid.locate(values[used], component)
        low, high = grid.bounds(cells, component)
        kept = (low <= values[used]) & (values[used] < high)
        return Assessment(
            layout,
            kept if grid.has_gaps else None,
            cells[kept],
            grid.depth[component[kept]],
            math.floor(smooth_min_entropy(grid, cells, kept, component, (values - error)[used], deviation[used])),
            math.ceil(memory_bits * _disclosed_neighbours(evidence)),
            math.sqrt(known.mean()),
            repeating,
            shortfall,
        )

    full = quantise(Layout(chosen, codes, segments))
    if spare_bits and (spare := spare_bits(full)) > _SPARE_BITS:
        small = quantise(Layout(chosen, codes, _trimmed(segments, gains * used, spare - _SPARE_BITS)))
        return small if spare_bits(small) >= 0 else full
    return full


def _choose(series: np.ndarray, rows: np.ndarray, evidence: Evidence, shortfall: str) -> np.ndarray:
    """Components that each add enough to those before them, by pivoted Cholesky steps.

    Taking a magnitude makes weak harmonics that look new but follow from the strong components; those are left out.
    """
    if len(rows) < LEAST_SNAPSHOTS or not len(evidence.rows):
        raise NoKeyError(shortfall)
    values = series[rows] - series[rows].mean(axis=0)
    left = np.mean(values**2, axis=0)
    harmonics = _HARMONIC_FLOOR * evidence.nonlinearity * np.max(left * evidence.mismatch) / evidence.mismatch
    least = np.maximum(harmonics, _LEAST_POWER)
    chosen = np.zeros(len(left), bool)
    factor = np.zeros((min(len(rows) // _SNAPSHOTS_PER_COMPONENT, len(left), _MAX_COMPONENTS), len(left)))
    covariance = values.T @ values / len(rows)
    for step in range(len(factor)):
        best = np.argmax(np.where(left > least, left, 0))
        if left[best] <= least[best]:
            break
        chosen[best] = True
        factor[step] = (covariance[best] - factor[:step, best] @ factor[:step]) / math.sqrt(left[best])
        left = np.where(chosen, 0, left - factor[step] ** 2)
    if not chosen.any():
        raise NoKeyError(shortfall if shortfall == reasons.REPEATING else reasons.NOISY)
    return chosen


def _stale(series: np.ndarray, events: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, float]:
    """Which events bring nothing new, and the share that came back to an earlier state after leaving it."""
    rests = resting(series[events])
    state = np.cumsum(~rests)
    disclosed = np.isin(state, state[~np.isin(events, evidence.rows)]) & np.isin(events, evidence.rows)
    returns = returning(series, events, evidence.disclosed_rows, evidence.stride)
    centred = series[events] - series[events].mean(axis=0)
    drifting = np.mean(np.sum(centred[1:] * centred[:-1], axis=1) > 0) > _DRIFTING  # calm spells match one another too
    return rests | disclosed | returns, 0.0 if drifting else float(np.mean(returns & ~rests & ~disclosed))


def _gain_bits(deviation: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Roughly what a value adds to the key: Eve's doubt less Bob's. Rounding to cells gives Eve some in any case."""
    bobs_variance = 1 - 0.25 / np.maximum(power, 0.5)
    return 0.5 * np.log2(np.maximum(deviation**2, 0.06) / bobs_variance) - _CODING_LOSS_BITS


def _worthwhile(series: np.ndarray, rows: np.ndarray, chosen: np.ndarray, known: np.ndarray, stride: int) -> np.ndarray:
    """Which of the chosen components would add to the key in at least the livelier quarter of the trace."""
    deviation = forecast(series[:, chosen], rows, stride).deviation * np.sqrt(1 - known)
    return _gain_bits(np.quantile(deviation, 0.75, axis=0), series[rows][:, chosen].var(axis=0)) > 0.1


def _eves_view(
    scaled: np.ndarray, fresh: np.ndarray, known: np.ndarray, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray, float]:
    """Her error and her doubt at each snapshot. One that is not fresh she knows exactly."""
    result = forecast(scaled, fresh, evidence.stride)
    narrowing = np.sqrt(1 - known) * 2 ** (-_MAGNITUDE_ALLOWANCE_BITS * math.sqrt(evidence.nonlinearity))
    place = np.minimum(np.searchsorted(fresh, evidence.rows), len(fresh) - 1)
    narrowing = narrowing * (fresh[place] == evidence.rows)[:, None]
    deviation = np.maximum(result.deviation[place] * narrowing, _NO_DOUBT)
    return result.error[place] * narrowing, deviation, result.memory_bits


def _segment_gains(gains: np.ndarray) -> np.ndarray:
    """Segments x the widths that a layout can give them."""
    sums = np.add.reduceat(gains, np.arange(0, len(gains), SEGMENT_SNAPSHOTS))
    by_width = np.pad(np.cumsum(sums, axis=1), ((0, 0), (1, 0)))
    return by_width[:, segment_width(np.arange(FULL_SEGMENT + 1), gains.shape[1])]


def _choose_segments(gains: np.ndarray) -> np.ndarray:
    """Calm stretches get fewer components, if that saves more than it costs to say so."""
    options = _segment_gains(gains)
    if options.max(axis=1).sum() - options[:, -1].sum() < SEGMENT_BITS * len(options) + 8:
        return np.full(len(options), FULL_SEGMENT)
    return options.argmax(axis=1)


def _trimmed(segments: np.ndarray, gains: np.ndarray, surplus_bits: float) -> np.ndarray:
    """Narrow the segments from the last one back, until about `surplus_bits` are given up."""
    options, segments = _segment_gains(gains), segments.copy()
    for index in reversed(range(len(segments))):
        losses = options[index, segments[index]] - options[index, : segments[index] + 1]
        segments[index] = max(int(np.argmax(losses <= surplus_bits)), not segments[:index].any())
        surplus_bits -= losses[min(segments[index], len(losses) - 1)]
        if segments[index]:
            break
    return segments


def _disclosed_neighbours(evidence: Evidence) -> int:
    """Runs of disclosed probes that come after a snapshot. The forecast has already used those that come before."""
    return len(
        np.unique(np.searchsorted(evidence.rows, evidence.disclosed_rows[evidence.disclosed_rows > evidence.rows[0]]))
    )


def _blame(gain_bits: float, known: np.ndarray, stale_share: float) -> str:
    lost_to_eve = -0.5 * np.mean(np.log2(np.maximum(1 - known, _NO_DOUBT)))
    if lost_to_eve > max(gain_bits, 0.25):
        return reasons.EVE
    return reasons.NOISY if gain_bits < 0.4 and stale_share < 0.25 else reasons.SHORT
