"""A queue served by the fading channel, to check the effective capacity against the delays that occur."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdrskg.schedule.delay import TiltedFrames
from sdrskg.schedule.policy import DelayPolicy
from sdrskg.schedule.setting import Floats, Setting, check_count, check_range, generator
from sdrskg.schedule.subset import greedy

MAX_FRAMES = 10_000_000
_LEAST_FRAMES_BY_DEFAULT = 400_000
_MOST_GAINS_BY_DEFAULT = 150_000_000
_RELAXATIONS = 2000
_GAINS_A_BLOCK = 500_000
_TAIL_POINTS = 16
_TAIL_START = 0.3  # of the frames that end with a backlog, the share above the first point of the fit
_MIN_CROSSINGS = 100  # separate excursions above the last point of the fit
_MIN_DECAY = 1.5  # the fit must span this many e-foldings of the tail


@dataclass(frozen=True)
class QueueResult:
    """Rates are bits a symbol per subcarrier, and delays are in frames. Without a `reason`, the tail was measured."""

    frames: int
    arrival_rate: float
    mean_service: float
    busy_probability: float
    mean_delay_frames: float
    tail_exponent: float  # of Pr[delay > d] against arrival_rate x d. The theory says theta.
    delays_frames: tuple[float, ...]
    outages: tuple[float, ...]  # Pr[delay > d] at each of `delays_frames`
    reason: str = ""


def simulate_queue(
    setting: Setting, theta: float, frames: int | None = None, seed: int = 0, load: float = 1.0
) -> QueueResult:
    """Feed a first-in, first-out queue at `load` times greedy's effective data rate, and serve it on greedy's D.

    By default the run is longer at small theta, where the queue forgets its past slowly.
    """
    check_range("the load", load, 0.01, 2)
    policy = DelayPolicy(setting, theta)
    frames = _enough_frames(policy, generator(seed)) if frames is None else frames
    check_count("frames", frames, 1000, MAX_FRAMES)
    arrival_rate = load * TiltedFrames(policy, setting.data_share, seed=seed).effective_rate(greedy)[0]
    service = np.concatenate(list(_services(policy, frames, generator(seed))))
    delays = waiting_frames(service, arrival_rate) if arrival_rate > 0 else np.zeros(0)
    points = _tail_points(delays)
    outages = np.array([(delays > point).mean() for point in points])

    exponent, reason = math.nan, ""
    if arrival_rate == 0:
        reason = "D is always empty, so nothing is served; give more subcarriers or a lower beta"
    elif len(points) == 0 or math.log(outages[0] / outages[-1]) < _MIN_DECAY:
        reason = "too few long delays occurred to measure their tail; give more frames, or a theta nearer to 1"
    else:
        exponent = -float(np.polyfit(arrival_rate * points, np.log(outages), 1)[0])
    return QueueResult(
        frames=frames,
        arrival_rate=arrival_rate,
        mean_service=float(service.mean()),
        busy_probability=float((delays > 0).mean()) if len(delays) else math.nan,
        mean_delay_frames=float(delays.mean()) if len(delays) else math.nan,
        tail_exponent=exponent,
        delays_frames=tuple(points.tolist()),
        outages=tuple(outages.tolist()),
        reason=reason,
    )


def waiting_frames(service: Floats, arrival_rate: float) -> Floats:
    """How long the last bit to arrive in each frame waits after that frame's end, if it leaves within the run."""
    walk = np.cumsum(arrival_rate - service)
    backlog = walk - np.minimum(np.minimum.accumulate(walk), 0)
    # Whatever is ahead of a waiting bit keeps the server busy, so it leaves once the service has covered its backlog.
    served = np.cumsum(service)
    due = served + backlog
    due = due[due <= served[-1]]
    leaves = np.searchsorted(served, due)
    waiting = np.flatnonzero(due > served[: len(due)])
    last = leaves[waiting]
    delays = np.zeros(len(due))
    delays[waiting] = last - waiting - (served[last] - due[waiting]) / service[last]
    return delays


def _enough_frames(policy: DelayPolicy, rng: np.random.Generator) -> int:
    spread = max(float(next(_services(policy, 1000, rng)).std()), 1e-6)
    relaxation_frames = (2 / (policy.theta * spread)) ** 2
    wanted = max(_RELAXATIONS * relaxation_frames, _LEAST_FRAMES_BY_DEFAULT)
    return int(min(wanted, MAX_FRAMES, _MOST_GAINS_BY_DEFAULT // policy.setting.subcarriers))


def _services(policy: DelayPolicy, frames: int, rng: np.random.Generator) -> Iterator[Floats]:
    subcarriers = policy.setting.subcarriers
    block = _GAINS_A_BLOCK // subcarriers
    for done in range(0, frames, block):
        rates = policy.rates_of_logs(np.log(rng.standard_exponential((min(block, frames - done), subcarriers))))
        yield (rates * greedy(rates, policy.setting.data_share)).mean(axis=1)


def _tail_points(delays: Floats) -> Floats:
    """Delays from past the body of the distribution up to the longest that many separate excursions reached."""
    busy = delays > 0
    starts = np.flatnonzero(busy & ~np.append(False, busy[:-1]))
    if len(starts) <= _MIN_CROSSINGS:
        return np.zeros(0)
    peaks = np.sort(np.maximum.reduceat(delays, starts))
    lowest, highest = np.quantile(delays[busy], 1 - _TAIL_START), peaks[-_MIN_CROSSINGS]
    return np.linspace(lowest, highest, _TAIL_POINTS) if highest > lowest else np.zeros(0)
