"""Probing. Alice sends probe n in slot n of a fixed grid, Bob sends his right behind it, and numbers pair them."""

import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sdrskg import phy
from sdrskg.errors import InputError
from sdrskg.keygen import AliceStream, BobStream, Offer
from sdrskg.link.envelope import ENVELOPE_BYTES, Envelope
from sdrskg.link.keys import LinkKeys, Side
from sdrskg.link.machine import Outgoing
from sdrskg.link.messages import OPEN_ENDED, STALLED, WINDOW, Probe, ProbeReply, encode
from sdrskg.link.pairing import MAX_PROBES, LossPattern
from sdrskg.link.timing import Timing

# A probe that decodes has more. Below it the magnitudes follow the power of the noise, which Eve can vary at both
# sides alike without knowing a single pilot, so such a probe counts as lost.
LEAST_PILOT_SNR_DB = 0.0
_PILOT_SYMBOL_BYTES = 13
_PROBE_BYTES = ENVELOPE_BYTES + len(encode(Probe(0, 0, 0, 0, 0)))
_LONGEST_REPLY_BYTES = ENVELOPE_BYTES + len(encode(ProbeReply(0, 0, 0, 0, bytes(120))))
_REPORT_S = 5.0  # between two reports of progress, for Bob's display; each is charged
_LAST_NOTICES = 3  # how often Bob can hear which probe is the last before he must know


@dataclass(frozen=True)
class Pilots:
    """Pilots that only the two sides can predict. None is sent twice, so one that is injected counts as noise."""

    keys: LinkKeys
    symbols: int

    def of(self, sender: Side, number: int) -> NDArray[np.complex64]:
        return phy.pilots_from_bytes(self.keys.pilot_bytes(sender, number, self.symbols * _PILOT_SYMBOL_BYTES))

    def measure(self, frame: phy.Frame, sender: Side, number: int) -> phy.ProbeMeasurement | None:
        if frame.pilot_symbols is None or len(frame.pilot_symbols) != self.symbols:
            return None
        measurement = phy.measure_probe(frame, self.of(sender, number))
        return measurement if measurement.snr_db >= LEAST_PILOT_SNR_DB else None


def pair_samples(timing: Timing, pilot_symbols: int) -> int:
    """The longest that a probe and its reply take."""
    frames = (phy.probe_samples(size, pilot_symbols) for size in (_PROBE_BYTES, _LONGEST_REPLY_BYTES))
    return sum(frames) + timing.reply_delay


def check_interval(timing: Timing, pilot_symbols: int) -> None:
    needed = pair_samples(timing, pilot_symbols) + timing.reply_delay
    if timing.interval < needed:
        needed_s = 1.05 * needed / timing.sample_rate_hz
        raise InputError(
            f"a pair of probes does not fit into link.probe_interval_s; raise it to {needed_s:.2g} or more"
        )


def counts_for_key(probe: Probe) -> bool:
    return probe.last == OPEN_ENDED and 0 <= probe.number - probe.first < MAX_PROBES


class _Prober:
    def __init__(self, envelope: Envelope, pilots: Pilots, timing: Timing) -> None:
        self._envelope, self._pilots, self._timing = envelope, pilots, timing
        self._gaps: deque[int] = deque(maxlen=1024)
        self.round = -1
        self.probes = 0

    @property
    def gap_ms(self) -> float | None:
        """The median time between the two probes of a pair."""
        return 1e3 * statistics.median(self._gaps) / self._timing.sample_rate_hz if self._gaps else None


class AliceProber(_Prober):
    """Probes until the ledger covers a key, and then for one guard time more.

    All that follows the guard (maps, acknowledgements, lost fragments) depends on a channel that has since changed.
    """

    def __init__(self, envelope: Envelope, pilots: Pilots, timing: Timing, map_bits: int) -> None:
        super().__init__(envelope, pilots, timing)
        self._map_bits = map_bits
        self._origin: int | None = None  # the sample of slot 0
        self._next = 0

    def begin(self, stream: AliceStream, wanted_bits: int, guard_probes: int, earliest: int) -> None:
        """Start the next round. Its key takes no probe from the first `guard_probes`."""
        interval = self._timing.interval
        if self._origin is None:
            self._origin = -(-earliest // interval) * interval
        self.round += 1
        self.stream, self.wanted_bits = stream, wanted_bits
        self.offer: Offer | None = None
        self._skip_to(earliest)
        self._first = self._settled = self._next + guard_probes + self._timing.lookahead
        self._last = OPEN_ENDED
        self._replied = -1
        self._reports = self._reported = 0
        self._unpaired: dict[int, phy.ProbeMeasurement] = {}
        self._sent: set[int] = set()  # and not yet settled
        self._at_bob, self._at_alice = LossPattern(), LossPattern()

    @property
    def gathering(self) -> bool:
        return self._last == OPEN_ENDED

    @property
    def answered(self) -> bool:
        return self._replied >= 0

    @property
    def slots(self) -> int:
        return max(0, self._next - self._first)

    @property
    def lost_share(self) -> float:
        slots = self._settled - self._first
        return 1 - self.stream.progress.probes / slots if slots else 0.0

    @property
    def deadline(self) -> int:
        if self._next <= self._last:
            return self._slot(self._next) - self._timing.lead
        return self._slot(self._last) + pair_samples(self._timing, self._pilots.symbols) + self._timing.lead

    def finished(self, now: int) -> bool:
        return self._next > self._last and (self._replied == self._last or now >= self.deadline)

    def sounds(self, reply: ProbeReply) -> bool:
        """Whether a reply lies at the far end of the guard, so that maps may depend on it."""
        return reply.round == self.round and reply.number > self._last - _LAST_NOTICES

    def stop(self, guard_probes: int = 0) -> None:
        self._last = max(self._settled + guard_probes, self._next + self._timing.lookahead + _LAST_NOTICES - 1)

    def poll(self, now: int, earliest: int) -> list[Outgoing]:
        self._skip_to(earliest)
        probes = []
        while self._next <= self._last and now >= self.deadline:
            if self.gathering and self.slots * self._timing.interval >= (self._reports + 1) * self._timing.samples(
                _REPORT_S
            ):
                self._report()
            payload = self._envelope.wrap(Probe(self.round, self._next, self._first, self._last, self._reported))
            probes.append(Outgoing(self._slot(self._next), payload, self._pilots.of(Side.ALICE, self._next)))
            if self._next >= self._settled:
                self._sent.add(self._next)
            self._next += 1
        return probes

    def hear(self, reply: ProbeReply, frame: phy.Frame) -> phy.ProbeMeasurement | None:
        if reply.round != self.round or not reply.newest <= reply.number <= self._next + WINDOW:
            return None
        measurement = self._pilots.measure(frame, Side.BOB, reply.number)
        if measurement is None:
            return None
        self._replied = reply.number
        gap = frame.start - self._slot(reply.number)
        self._gaps.append(gap)
        if self.gathering:
            if reply.note:
                self.stream.hear(reply.note)
            # A reply outside its slot (a radio has lost samples) saw another channel than her probe did.
            if reply.number >= self._settled and 0 < gap < pair_samples(self._timing, self._pilots.symbols):
                self._unpaired[reply.number] = measurement
            self._pair(reply)
        return measurement

    def _report(self) -> None:
        progress = self.stream.progress
        self._reports += 1
        self._reported = (
            STALLED if progress.hopeless else min(STALLED * progress.key_bits // self.wanted_bits, STALLED - 1)
        )

    def _pair(self, reply: ProbeReply) -> None:
        while self.gathering and self._settled <= min(reply.newest, self._first + MAX_PROBES - 1):
            number = self._settled
            self._settled += 1
            measurement = self._unpaired.pop(number, None)
            bob_heard = bool(reply.heard >> (reply.newest - number) & 1)
            if number in self._sent:  # one that she left out says nothing of the channel
                self._sent.remove(number)
                self._at_bob.add(bob_heard)
            if bob_heard:
                self._at_alice.add(measurement is not None)
            if bob_heard and measurement:
                self._add(number, measurement)

    def _add(self, number: int, measurement: phy.ProbeMeasurement) -> None:
        self.probes += 1
        self.stream.add(number - self._first, measurement.csi, measurement.noise_variance)
        charges = {"map": self._map_bits, "lost_probes": self._at_bob.bits + self._at_alice.bits}
        if self._reports:
            charges["progress"] = self._reports * STALLED.bit_length()
        self.offer = self.stream.offer(self.wanted_bits, charges, self._envelope.keys.mask(self.round))
        if self.offer:
            self.stop(self.stream.progress.memory_probes)

    def _slot(self, number: int) -> int:
        assert self._origin is not None
        return self._origin + number * self._timing.interval

    def _skip_to(self, earliest: int) -> None:
        """A probe that would be late is left out, since Bob counts on the grid."""
        self._next = max(self._next, -((self._slot(0) - earliest) // self._timing.interval))


class BobProber(_Prober):
    """Measures Alice's probes, and places his own by the grid that they show."""

    def __init__(self, envelope: Envelope, pilots: Pilots, timing: Timing, new_stream: Callable[[], BobStream]) -> None:
        super().__init__(envelope, pilots, timing)
        self._new_stream = new_stream
        self._newest = self._sent = -1
        self._heard = 0
        self._due: tuple[Probe, phy.Frame] | None = None
        self.latest: Probe | None = None
        self.last_end = 0  # of the latest probe in either direction

    def hear(self, probe: Probe, frame: phy.Frame) -> None:
        if probe.round < self.round or probe.number <= self._newest:
            return
        measurement = self._pilots.measure(frame, Side.ALICE, probe.number)
        if measurement is None:
            return
        if probe.round > self.round:
            self.round, self.stream = probe.round, self._new_stream()
        self._heard = (self._heard << min(probe.number - self._newest, WINDOW) | 1) % 2**WINDOW
        self._newest = probe.number
        self.latest, self._due = probe, (probe, frame)
        self.last_end = max(self.last_end, frame.end)
        if counts_for_key(probe):
            self.probes += 1
            self.stream.add(probe.number - probe.first, measurement.csi, measurement.noise_variance)

    def poll(self, earliest: int) -> list[Outgoing]:
        if self._due is None:
            return []
        (probe, frame), self._due = self._due, None
        timing, replies = self._timing, []
        for number in range(max(probe.number, self._sent + 1), min(probe.number + timing.lookahead, probe.last) + 1):
            at = frame.end + timing.reply_delay + (number - probe.number) * timing.interval
            if at < earliest and timing.lookahead:
                continue
            note = self.stream.note() if counts_for_key(probe) else b""
            payload = self._envelope.wrap(ProbeReply(self.round, number, self._newest, self._heard, note))
            replies.append(Outgoing(max(at, earliest), payload, self._pilots.of(Side.BOB, number)))
            self._gaps.append(replies[-1].at - frame.start - (number - probe.number) * timing.interval)
            self._sent, self.last_end = number, replies[-1].end
        return replies
