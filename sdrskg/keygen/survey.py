"""Live probes as evidence for the estimator: which to use, on what scale, and how large a mismatch to allow for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sdrskg.errors import MalformedError
from sdrskg.keygen import features, reasons, wire
from sdrskg.keygen.calibration import calibrate, mismatch_variance
from sdrskg.keygen.coherence import choose_reach, choose_stride, place_snapshots
from sdrskg.keygen.estimator import Evidence
from sdrskg.keygen.features import components
from sdrskg.keygen.notes import DISCLOSED, MAX_NUMBER, ProbeLog
from sdrskg.keygen.reasons import NoKeyError

_LEAST_HEARD = 6
_CONFIDENCE_DEVIATIONS = 1.6
_CAUTION_FACTOR = 1.8  # of the mismatch's variance, for each step
_MAX_CAUTION = 8
_LEAST_MISMATCH = 1e-8  # of the power; a note's 16 bits resolve no more
_LEAST_WEIGHT = 0.2


def live_components(trace: np.ndarray, feature: str) -> np.ndarray:
    return np.sqrt(np.sum(trace**2, axis=1, keepdims=True)) if feature == "rss" else components(trace)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The public choice of probes."""

    paired: np.ndarray
    usable: np.ndarray  # paired, and spoilt at neither side
    heard: np.ndarray  # usable, and disclosed in a note that arrived
    stride: int
    smoothed: bool

    @property
    def reach(self) -> int:
        return self.stride // 4 if self.smoothed else 0

    def rows(self) -> np.ndarray:
        return place_snapshots(self.usable, DISCLOSED, self.stride)

    def series(self, trace: np.ndarray, feature: str) -> np.ndarray:
        return features.smooth(live_components(trace, feature), self.reach)

    def to_bytes(self) -> bytes:
        return (
            wire.numbers(2 * self.stride + self.smoothed)
            + wire.selection(np.isin(self.paired, self.usable))
            + wire.selection(np.isin(np.intersect1d(self.usable, DISCLOSED), self.heard))
        )

    @classmethod
    def read(cls, reader: wire.Reader, paired: np.ndarray) -> "Sampling":
        stride, smoothed = divmod(reader.number(2, 2 * MAX_NUMBER), 2)
        usable = paired[reader.selection(len(paired))]
        disclosed = np.intersect1d(usable, DISCLOSED)
        heard = disclosed[reader.selection(len(disclosed))]
        if len(heard) < _LEAST_HEARD:
            raise MalformedError("a key offer rests on too few disclosed probes")
        return cls(paired, usable, heard, stride, bool(smoothed))


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    sampling: Sampling
    evidence: Evidence
    correlation: float


def survey(log: ProbeLog, notes: Mapping[int, np.ndarray], feature: str, caution: int) -> Survey:
    paired = np.array(list(log.magnitudes))
    usable = paired[~np.isin(paired, list(log.spoilt))]
    heard = np.array([n for n in usable.tolist() if n in notes and notes[n].shape == log.magnitudes[n].shape], int)
    if len(heard) < _LEAST_HEARD:
        raise NoKeyError(reasons.SHORT)
    trace, his = log.trace(usable), np.array([notes[number] for number in heard.tolist()])
    raw = live_components(trace, feature) if feature == "rss" else trace
    stride = choose_stride(raw)
    sampling = Sampling(paired, usable, heard, stride, choose_reach(raw, stride) > 0)

    trace = calibrate(trace, trace[heard], his, stretch=False)
    series, disclosed = sampling.series(trace, feature), live_components(his, feature)
    rows, power = sampling.rows(), series[usable].var(axis=0)

    # Disclosed probes that lie close together say much the same about the channel's drift within a pair.
    weights = np.clip(np.gradient(heard) / (stride / 2), _LEAST_WEIGHT, 1)
    single = mismatch_variance(live_components(trace[heard], feature) - disclosed, power, weights)
    # Averaging lowers only the receivers' noise, which is all that the longest delays hold.
    noise = np.minimum(single, np.median(components(trace[heard] - his)[:, his.shape[1] // 2 :] ** 2) / 0.455)
    averaged = features.window_sums(features.present(series).astype(float), sampling.reach)[rows]
    mismatch = single - noise * (1 - np.mean(1 / averaged) if len(rows) else 0) * (1 - 1 / len(heard))

    strong = max(1.0, 0.7 * np.sum(power > np.maximum(2 * single, 0.1 * power.max())))
    doubt = math.sqrt(2 / (weights.sum() * strong))
    margin = math.exp(_CONFIDENCE_DEVIATIONS * doubt) * _CAUTION_FACTOR ** min(caution, _MAX_CAUTION)
    evidence = Evidence(
        series=series,
        rows=rows,
        stride=stride,
        disclosed_rows=DISCLOSED[: np.searchsorted(DISCLOSED, len(series)) + 1],
        disclosed=disclosed,
        mismatch=np.maximum(mismatch * margin, _LEAST_MISMATCH * np.mean(disclosed**2)),
        fading_depth=features.fading_depth(trace),
        nonlinearity=max(features.nonlinearity(raw), 1e-9),
        eve_correlation=0.0,
    )
    variance = live_components(trace[usable], feature).var(axis=0).sum()
    return Survey(sampling, evidence, float(np.clip(1 - single.sum() / (2 * variance + 1e-300), 0, 1)))
