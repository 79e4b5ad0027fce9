"""The binary logs of three CSI tools: the Intel 5300's, Atheros' and nexmon's.

csiread unpacks the CSI, but it trusts every length and index in a file. So the records are cut out and checked
here, and it gets them one at a time, each known to be whole.
"""

import re
import struct
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdrskg.errors import InputError
from sdrskg.formats import pcap
from sdrskg.formats.trace import Request, Trace, check_values, unwrap

_MOST_ANTENNAS = 3
_SLACK = bytes(8)  # csiread's bit readers look a little past the last value
_CLOCK_PERIOD_S = 2**32 * 1e-6


@dataclass(frozen=True, slots=True)
class Record:
    csi: NDArray[Any]
    time_s: float
    number: int | None
    rss_db: float | None


class Log:
    """Collects a log's records by sender and shape, and makes a trace of the commonest kind."""

    def __init__(self, shown: object, tool: str) -> None:
        self.damaged = 0
        self.without_antenna = 0
        self.warnings: list[str] = []
        self._shown, self._tool = shown, tool
        self._kinds: defaultdict[Hashable, list[Record]] = defaultdict(list)
        self._values = 0

    def add(self, sender: Hashable, record: Record) -> None:
        self._values += len(record.csi)
        check_values(self._values, self._shown)
        self._kinds[sender, len(record.csi)].append(record)

    def trace(self, number_period: int, clock_period_s: float | None = _CLOCK_PERIOD_S) -> Trace:
        shown = self._shown
        if not self._kinds:
            if self.without_antenna:
                raise InputError(f"{shown} has no CSI for those antennas; choose other --antennas")
            raise InputError(f"{shown} holds no whole {self._tool} CSI record; check how it was captured")
        records = max(self._kinds.values(), key=len)
        others = sum(map(len, self._kinds.values())) - len(records)
        values = np.array([record.csi for record in records])
        if not values.any():
            raise InputError(f"all CSI in {shown} is zero; check the tool's set-up and, for nexmon, --chip")
        warnings = list(self.warnings)
        for count, what in (
            (self.damaged, "damaged or cut record(s)"),
            (others, "record(s) of other senders or bandwidths"),
            (self.without_antenna, "record(s) without the chosen antennas"),
        ):
            if count:
                warnings.append(f"{shown}: {count:,} {what} left out")
        times = np.array([record.time_s for record in records])
        numbers = np.array([record.number for record in records], np.float64)
        rss_db = np.array([record.rss_db for record in records], np.float64)
        return Trace(
            values,
            self._tool,
            unwrap(numbers, number_period) if np.ptp(numbers) > 0 else None,
            unwrap(times, clock_period_s) if clock_period_s and np.isfinite(times).all() else times,
            rss_db if np.isfinite(rss_db).any() else None,
            tuple(warnings),
        )

    def note_antennas(self, most: int) -> None:
        if most > 1:
            self.warnings.append(f"{self._shown} has several antennas, and one pair was used; --antennas picks another")


# Length (big-endian) and code; then clock, count, spare, antennas, three RSSIs, noise, AGC, antenna order, CSI length.
_INTEL_HEADER = struct.Struct("<2xBI2xHBB3BxBBH2x")
_INTEL_CSI = 0xBB
_INTEL_ORDER_AT = 16  # counted from the code
_INTEL_PLAIN_ORDER = 0b100100
_INTEL_RSSI_OFFSET_DB = 44


def _intel_records(raw: bytes) -> Iterator[bytes | None]:
    """Each CSI record. After damage, None, and then on from the next thing that is a CSI record in every respect."""
    offset = 0
    while offset < len(raw):
        end = offset + 2 + int.from_bytes(raw[offset : offset + 2], "big")
        if _is_intel_record(raw, offset):
            yield raw[offset:end]
            offset = end
            continue
        following = raw.find(_INTEL_CSI, offset + 3)
        while following >= 0 and not _is_intel_record(raw, following - 2):
            following = raw.find(_INTEL_CSI, following + 1)
        if end > len(raw) or raw[offset + 2 : offset + 3] != b"\xc1":  # a frame's payload, which is no damage
            yield None
        offset = following - 2 if following >= 0 else len(raw)


def _is_intel_record(raw: bytes, offset: int) -> bool:
    if offset + _INTEL_HEADER.size > len(raw):
        return False
    code, _, _, receivers, senders, *_, csi_bytes = _INTEL_HEADER.unpack_from(raw, offset)
    size = 2 + int.from_bytes(raw[offset : offset + 2], "big")
    return (
        code == _INTEL_CSI
        and 1 <= min(receivers, senders) <= max(receivers, senders) <= _MOST_ANTENNAS
        and csi_bytes == 60 * receivers * senders + 12
        and _INTEL_HEADER.size + csi_bytes <= size <= min(len(raw) - offset, _INTEL_HEADER.size + csi_bytes + 64)
    )


def is_intel(head: bytes) -> bool:
    return any(_intel_records(head))


def read_intel(raw: bytes, shown: object, request: Request) -> Trace:
    import csiread

    log = Log(shown, "Intel 5300")
    parser = csiread.Intel(None, _MOST_ANTENNAS, _MOST_ANTENNAS, if_report=False)
    receiver, sender = request.antennas
    most_antennas = 1
    for record in _intel_records(raw):
        if record is None:
            log.damaged += 1
            continue
        _, clock_us, spare, receivers, senders, *rssi, agc, order, _ = _INTEL_HEADER.unpack_from(record)
        most_antennas = max(most_antennas, receivers, senders)
        if receiver >= receivers or sender >= senders:
            log.without_antenna += 1
            continue
        # The card sorts its antennas by strength. csiread would use that order as an unchecked index.
        message = bytearray(record[2:] + _SLACK)
        message[_INTEL_ORDER_AT] = _INTEL_PLAIN_ORDER
        parser.pmsg(bytes(message))
        chain = sorted(range(receivers), key=lambda chain: order >> 2 * chain & 3)[receiver]
        matrix = (parser.apply_sm(parser.csi) if senders > 1 else parser.csi)[0, :, :receivers, :senders]
        # The card's AGC scales each record anew, and the RSSI gives the level back.
        power_mw = sum(10 ** ((level - _INTEL_RSSI_OFFSET_DB - agc) / 10) for level in rssi if level)
        csi_power = np.vdot(matrix, matrix).real / len(matrix)
        csi = matrix[:, chain, sender] * (np.sqrt(power_mw / csi_power) if csi_power else 0)
        # The two spare bytes are zero, unless a modified driver numbers its probes there.
        log.add(senders, Record(csi, clock_us * 1e-6, spare, 10 * np.log10(power_mw) if power_mw else None))
    log.note_antennas(most_antennas)
    return log.trace(number_period=2**16)


# Length, clock, CSI length, (channel, error, noise, rate, bandwidth), tones, antennas, RSSI, (three more), payload.
_ATHEROS_HEADERS = {"little": struct.Struct("<HQH6xBBBB3xH"), "big": struct.Struct(">HQH6xBBBB3xH")}
_ATHEROS_TONES = (56, 114)
_ATHEROS_NOISE_DBM = -95
_ATHEROS_SEARCH_BYTES = 2**16
_MAC_HEADER_BYTES = 24


def _atheros_size(raw: bytes, offset: int, header: struct.Struct) -> int:
    """The size of the record at `offset`, or 0 if its lengths do not agree."""
    if offset + header.size > len(raw):
        return 0
    length, _, csi_bytes, tones, receivers, senders, _, payload_bytes = header.unpack_from(raw, offset)
    size = header.size + csi_bytes + payload_bytes
    if size != length + 2 or offset + size > len(raw):
        return 0
    fits = tones in _ATHEROS_TONES and 1 <= min(receivers, senders) <= max(receivers, senders) <= _MOST_ANTENNAS
    return size if csi_bytes == 0 or (fits and 8 * csi_bytes >= 20 * tones * receivers * senders) else 0


def atheros_layout(head: bytes) -> tuple[int, str] | None:
    """Where the first record starts, and the byte order. Some versions begin with one byte that states it."""
    layouts = ((start, order) for start in (0, 1) for order in _ATHEROS_HEADERS)
    return next(
        ((start, order) for start, order in layouts if _atheros_size(head, start, _ATHEROS_HEADERS[order])), None
    )


def read_atheros(raw: bytes, shown: object, request: Request) -> Trace:
    import csiread

    log = Log(shown, "Atheros")
    offset, order = atheros_layout(raw) or (0, "little")
    header = _ATHEROS_HEADERS[order]
    parser = csiread.Atheros(None, _MOST_ANTENNAS, _MOST_ANTENNAS, tones=max(_ATHEROS_TONES), if_report=False)
    receiver, sender = request.antennas
    most_antennas = 1
    while offset < len(raw):
        if not (size := _atheros_size(raw, offset, header)):
            log.damaged += 1
            nearby = range(offset, min(offset + _ATHEROS_SEARCH_BYTES, len(raw)))
            offset = next((start for start in nearby if _atheros_size(raw, start, header)), len(raw))
            continue
        record = raw[offset : offset + size]
        offset += size
        _, clock_us, csi_bytes, tones, receivers, senders, rssi, _ = header.unpack_from(record)
        if csi_bytes == 0:  # a frame that was not sent for sounding
            continue
        most_antennas = max(most_antennas, receivers, senders)
        if receiver >= receivers or sender >= senders:
            log.without_antenna += 1
            continue
        parser.pmsg(record[2:] + _SLACK, order)
        frame = record[header.size + csi_bytes :]
        address, number = b"", None
        if len(frame) >= _MAC_HEADER_BYTES:
            address, number = frame[10:16], int.from_bytes(frame[22:24], "little") >> 4
        csi = parser.csi[0, :tones, receiver, sender].copy()
        log.add(address, Record(csi, clock_us * 1e-6, number, rssi + _ATHEROS_NOISE_DBM))
    log.note_antennas(most_antennas)
    return log.trace(number_period=2**12)


# Magic, RSSI, frame control, sender, sequence control, core and stream, channel, chip.
_NEXMON_HEADER = struct.Struct("<2sbB6sHH2xH")
_NEXMON_PORTS = re.compile(rb"\x15\x7c.{4}\x11\x11", re.DOTALL)  # UDP to port 5500, then the magic
# The marks that the CSIKit project has seen each chip write.
_CHIP_OF_MARK = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
# For each FFT size, the lowest and highest subcarrier that every kind of frame fills. The rest hold junk.
_USED_SUBCARRIERS = {64: (1, 26), 128: (2, 58), 256: (2, 122)}
_LONGEST_HEADERS = 100


def read_nexmon(raw: bytes, shown: object, request: Request) -> Trace:
    import csiread

    log = Log(shown, "nexmon")
    parsers: dict[tuple[str, int], Any] = {}
    marks: Counter[int] = Counter()
    antennas = set()
    for time_s, payload in _nexmon_payloads(raw, log):
        size = max((size for size in _USED_SUBCARRIERS if _NEXMON_HEADER.size + 4 * size <= len(payload)), default=0)
        if not size:
            log.damaged += 1
            continue
        _, rssi, control, address, sequence, streams, mark = _NEXMON_HEADER.unpack_from(payload)
        marks[mark] += 1
        streams = streams & 0xFF | streams >> 8  # its byte order differs between firmwares
        antennas.add(antenna := (streams & 7, streams >> 3 & 7))
        if antenna != request.antennas or not (chip := request.chip or _CHIP_OF_MARK.get(mark)):
            continue
        if (chip, size) not in parsers:
            parsers[chip, size] = csiread.Nexmon(None, chip, size * 20 // 64, if_report=False)
        parser = parsers[chip, size]
        parser.pmsg(b"\x11" * 4 + payload[4:] + _SLACK)  # later firmware put the RSSI into half of the magic
        lowest, highest = _USED_SUBCARRIERS[size]
        csi = np.concatenate([parser.csi[0, -highest : size + 1 - lowest], parser.csi[0, lowest : highest + 1]])
        log.add(address, Record(csi, time_s, sequence >> 4, None if rssi == control == 0x11 else rssi))
    if marks:
        mark = marks.most_common(1)[0][0]
        if not request.chip and mark not in _CHIP_OF_MARK:
            raise InputError(f"{shown} comes from an unknown chip ({mark:#06x}); name it with --chip")
        if request.chip and request.chip != _CHIP_OF_MARK.get(mark, request.chip):
            log.warnings.append(f"{shown} says that its chip is {_CHIP_OF_MARK[mark]}, but was read as {request.chip}")
        log.without_antenna = 0 if request.antennas in antennas else marks.total()
    log.note_antennas(len(antennas))
    return log.trace(number_period=2**12, clock_period_s=None)


def _nexmon_payloads(raw: bytes, log: Log) -> Iterator[tuple[float, bytes]]:
    try:
        for packet in pcap.read_packets(raw):
            # Looking for the port spares us the many kinds of link header that come before it.
            if match := _NEXMON_PORTS.search(packet.data, 0, _LONGEST_HEADERS):
                payload = packet.data[match.end() - 2 :]
                if len(payload) + 8 >= int.from_bytes(match[0][2:4], "big"):
                    yield packet.time_s, payload
                else:  # by tcpdump's snapshot length
                    log.damaged += 1
    except pcap.CutShortError:
        log.damaged += 1
