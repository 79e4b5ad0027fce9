"""The fields that say what a frame is: SIGNAL, the split frame's header, check sums and scrambling.

Every RATE code of 802.11 has its fourth bit set and is followed by a clear reserved bit. Our two frames differ in
both, and count as ours only once a CRC-32 has passed. A later format would take another RATE code.
"""

import struct
import zlib
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from sdrskg.errors import InputError
from sdrskg.phy.grid import SCRAMBLER_PERIOD, scrambler_bits
from sdrskg.phy.layout import ROBUST_MBPS, split_layout
from sdrskg.phy.subcarrier_map import MAX_MAP_BYTES, SubcarrierMap

Kind = Literal["legacy", "probe", "split"]

FCS_BYTES = 4
SERVICE_BYTES = 2
SIGNAL_BITS = 18  # without the tail
MAX_PSDU_BYTES = 4095
MAX_PROBE_BYTES = 255
MAX_STREAM_BYTES = 8191
MAX_SPLIT_SYMBOLS = 1 << 15
PILOT_SYMBOLS = range(2, 17)
DEFAULT_SEED = 0b1011101

# The first five bits of SIGNAL, with the first one sent as the lowest.
_RATE_CODES = {6: 0b1011, 9: 0b1111, 12: 0b1010, 18: 0b1110, 24: 0b1001, 36: 0b1101, 48: 0b1000, 54: 0b1100}
_RATES = {code: rate for rate, code in _RATE_CODES.items()}
_PROBE_CODE = 0b10101
_SPLIT_CODE = 0b10010
_LENGTHS = struct.Struct("<HH")
_CRC_RESIDUE = 0x2144DF1C


class Signal(NamedTuple):
    """`length` counts the bytes of the PSDU, of a probe's payload and FCS, or of a split frame's header."""

    kind: Kind
    rate_mbps: int
    length: int
    pilot_symbols: int = 0

    def to_bytes(self) -> bytes:
        if self.kind == "probe":
            code, value = _PROBE_CODE, (self.pilot_symbols - 1) << 8 | self.length - FCS_BYTES
        else:
            code, value = _SPLIT_CODE if self.kind == "split" else _RATE_CODES[self.rate_mbps], self.length
        word = code | value << 5
        return (word | (word.bit_count() & 1) << 17).to_bytes(3, "little")


def parse_signal(raw: bytes) -> Signal | None:
    word = int.from_bytes(raw, "little")
    code, value = word & 0x1F, word >> 5 & 0xFFF
    if word.bit_count() & 1:
        return None
    if code in _RATES and value:
        return Signal("legacy", _RATES[code], value)
    if code == _PROBE_CODE and (value >> 8) + 1 in PILOT_SYMBOLS:
        return Signal("probe", ROBUST_MBPS, (value & 0xFF) + FCS_BYTES, (value >> 8) + 1)
    if code == _SPLIT_CODE and _LENGTHS.size + FCS_BYTES < value <= _LENGTHS.size + MAX_MAP_BYTES + FCS_BYTES:
        return Signal("split", ROBUST_MBPS, value)
    return None


def with_fcs(body: bytes) -> bytes:
    """`body` and its CRC-32, as 802.11 sends it."""
    return bytes(body) + zlib.crc32(body).to_bytes(FCS_BYTES, "little")


def fcs_ok(psdu: bytes) -> bool:
    return len(psdu) >= FCS_BYTES and zlib.crc32(psdu) == _CRC_RESIDUE


def split_header(subcarrier_map: SubcarrierMap, data_bytes: int, side_bytes: int) -> bytes:
    return with_fcs(_LENGTHS.pack(data_bytes, side_bytes) + subcarrier_map.to_bytes())


@lru_cache(maxsize=64)
def parse_split_header(header: bytes) -> tuple[SubcarrierMap, int, int, int] | None:
    """The map, the bytes of data and of side, and the symbols that follow."""
    if not fcs_ok(header):
        return None
    data_bytes, side_bytes = _LENGTHS.unpack_from(header)
    try:
        subcarrier_map = SubcarrierMap.from_bytes(header[_LENGTHS.size : -FCS_BYTES])
        return subcarrier_map, data_bytes, side_bytes, split_symbols(subcarrier_map, data_bytes, side_bytes)
    except InputError:
        return None


def split_symbols(subcarrier_map: SubcarrierMap, data_bytes: int, side_bytes: int) -> int:
    """The symbols that the longer stream needs. An empty stream has no check sum."""
    layout = split_layout(subcarrier_map)
    symbols = 0
    for name, wiring, size in (("data", layout.data, data_bytes), ("side", layout.side, side_bytes)):
        if not 0 <= size <= MAX_STREAM_BYTES:
            raise InputError(f"a split frame holds 0 to {MAX_STREAM_BYTES} bytes of {name}, not {size}")
        if size and not wiring.bits_per_symbol:
            raise InputError(f"the map gives the {name} stream no bits: load at least one of its subcarriers")
        if size:
            symbols = max(symbols, wiring.symbols(size + FCS_BYTES))
    if symbols > MAX_SPLIT_SYMBOLS:
        raise InputError(f"a split frame has at most {MAX_SPLIT_SYMBOLS} symbols, not {symbols}: load more subcarriers")
    return symbols


@cache
def whitening(seed: int) -> np.ndarray:
    """The scrambler's output as 127 bytes, after which it repeats. Seed 0 scrambles nothing."""
    return np.packbits(np.tile(scrambler_bits(seed), 8), bitorder="little")


@cache
def seed_of(first_byte: int) -> int:
    """SERVICE begins with seven zeros, so they arrive as the scrambler's state seven steps after its seed."""
    state = int(f"{first_byte & 0x7F:07b}"[::-1], 2)
    return int("".join(map(str, scrambler_bits(state)[SCRAMBLER_PERIOD - 14 : SCRAMBLER_PERIOD - 7])), 2)
