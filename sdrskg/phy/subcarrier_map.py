"""What each data subcarrier of a split frame carries, and the bytes that say so."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, product

from sdrskg.errors import InputError, MalformedError
from sdrskg.phy.grid import DATA

BIT_LOADS = (0, 1, 2, 4, 6)
POWER_STEPS_DB = (-9, -6, -4, -2, 0, 2, 4, 6)
CODE_RATES = ("1/2", "2/3", "3/4")
MAX_MAP_BYTES = 1 + DATA

_VERSION = 0
_GROUP_SIZES = (48, 24, 16, 12, 8, 6, 4, 3, 2, 1)
_ENTRIES = tuple(product(BIT_LOADS, POWER_STEPS_DB, (False, True)))
_ENTRY_CODES = {entry: code for code, entry in enumerate(_ENTRIES)}
_REPEAT = 0x80


@dataclass(frozen=True)
class SubcarrierMap:
    """Bits a symbol, power and stream of the 48 data subcarriers, in frequency order. Any sequences will do.

    `side` is True on the set D' that carries the side stream, and False on the set D that carries data.

    >>> halves = SubcarrierMap([2] * 48, [0] * 48, [False] * 24 + [True] * 24, "1/2")
    >>> len(halves.to_bytes())
    3
    """

    bits: tuple[int, ...]
    power_db: tuple[int, ...]
    side: tuple[bool, ...]
    code_rate: str = "1/2"

    def __post_init__(self) -> None:
        for name, kind, allowed in (
            ("bits", int, BIT_LOADS),
            ("power_db", int, POWER_STEPS_DB),
            ("side", bool, (0, 1)),
        ):
            values = tuple(getattr(self, name))
            if len(values) != DATA or not set(values) <= set(allowed):
                raise InputError(f"a subcarrier map's {name} must be {DATA} values out of {allowed}")
            object.__setattr__(self, name, tuple(map(kind, values)))
        if self.code_rate not in CODE_RATES:
            raise InputError(f"unknown code rate {self.code_rate!r}: use one of {', '.join(CODE_RATES)}")

    def to_bytes(self) -> bytes:
        """One byte of version, code rate and group size; then a byte for each group, or two for a run of equal ones."""
        return self._encoded

    @cached_property
    def _encoded(self) -> bytes:
        codes = (_ENTRY_CODES[entry] for entry in zip(self.bits, self.power_db, self.side, strict=True))
        runs = [(code, len(list(run))) for code, run in groupby(codes)]
        size = next(size for size in _GROUP_SIZES if all(length % size == 0 for _, length in runs))
        encoded = [_VERSION << 6 | CODE_RATES.index(self.code_rate) << 4 | _GROUP_SIZES.index(size)]
        for code, length in runs:
            repeats = length // size - 1
            encoded += [code, _REPEAT | repeats] if repeats else [code]
        return bytes(encoded)

    @classmethod
    def from_bytes(cls, encoded: bytes) -> "SubcarrierMap":
        """The inverse of `to_bytes`. A map has one encoding, and any other is refused."""
        if not 2 <= len(encoded) <= MAX_MAP_BYTES:
            raise MalformedError(f"a subcarrier map has 2 to {MAX_MAP_BYTES} bytes, not {len(encoded)}")
        if encoded[0] >> 6 != _VERSION:
            raise MalformedError("the subcarrier map is in a newer format: upgrade sdrskg")
        try:
            size = _GROUP_SIZES[encoded[0] & 0xF]
            entries: list[tuple[int, int, bool]] = []
            for code in encoded[1:]:
                entries += [entries[-1]] * size * (code - _REPEAT) if code & _REPEAT else [_ENTRIES[code]] * size
                if len(entries) > DATA:  # or a stranger's few bytes of runs would unfold into a long list
                    raise IndexError
            bits, power_db, side = zip(*entries, strict=True)
            parsed = cls(bits, power_db, side, CODE_RATES[encoded[0] >> 4 & 3])
        except (IndexError, InputError):
            raise MalformedError("the bytes are not a subcarrier map") from None
        if parsed.to_bytes() != encoded:
            raise MalformedError("the subcarrier map is not in its canonical form")
        return parsed
