"""Public messages, and the charges that follow from their bytes.

A message is a run of sections: kind, length, body. Given the earlier messages, each body says where it ends and what
comes next, so the framing tells Eve nothing more. A body is charged at eight bits a byte unless its kind is free.
"""

import hashlib
from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from sdrskg.errors import MalformedError

SEED_BYTES = 16
_LONGEST_NUMBER_BYTES = 5


class Kind(IntEnum):
    SETTINGS = 1  # free: chosen without looking at any measurement
    SEED = 2  # free: fresh randomness
    PROBES = 3  # free here: disclosed probes stay out of the key, and the estimator charges what they say of the rest
    PARAMETERS = 4
    KEPT_INDICES = 5
    REQUESTS = 6
    SYNDROME = 7
    CHECKS = 8
    CONFIRMATION = 9


_FREE = (Kind.SETTINGS, Kind.SEED, Kind.PROBES)
Sections = dict[Kind, bytes]


def pack(sections: Sections) -> bytes:
    return b"".join(bytes([kind]) + numbers(len(body)) + body for kind, body in sections.items())


def unpack(message: bytes, *needed: Kind) -> Sections:
    reader, sections = Reader(message), {}
    while reader.left:
        kind = Kind(reader.number(min(Kind), max(Kind)))
        if kind in sections:
            raise MalformedError("a key agreement message holds one of its parts twice")
        sections[kind] = reader.take(reader.number())
    if not sections.keys() >= set(needed):
        raise MalformedError("a key agreement message lacks one of its parts")
    return sections


def charges_of(messages: Iterable[bytes]) -> dict[str, float]:
    """The public bits in these messages that depend on measurements, by kind."""
    charges: dict[str, float] = {}
    for message in messages:
        for kind, body in unpack(message).items():
            if kind not in _FREE:
                charges[kind.name.lower()] = charges.get(kind.name.lower(), 0) + 8 * len(body)
    return charges


def digest(bits: np.ndarray, seed: bytes, size_bytes: int) -> bytes:
    """A short hash with which Bob tells Alice's bits from any other guess."""
    return hashlib.blake2b(np.packbits(bits).tobytes(), key=seed, digest_size=size_bytes).digest()


def numbers(*values: int) -> bytes:
    """Whole numbers from zero up, seven bits to a byte."""
    out = bytearray()
    for value in map(int, values):
        while value >= 0x80:
            out.append(0x80 | value & 0x7F)
            value >>= 7
        out.append(value)
    return bytes(out)


def selection(chosen: np.ndarray) -> bytes:
    """A Boolean array of known length, in the shortest of three forms.

    The first number is 0 before a bitmap, odd before the lengths of runs (True first, the last one implied), and
    even before the distances between the places that are False.
    """
    changes, holes = np.flatnonzero(np.diff(chosen, prepend=True)), np.flatnonzero(~chosen)
    forms = [numbers(2 * len(changes) + 1, *np.diff(changes, prepend=0)), numbers(0) + np.packbits(chosen).tobytes()]
    if 0 < len(holes) < len(changes):
        forms.append(numbers(2 * len(holes), *np.diff(holes, prepend=0)))
    return min(forms, key=len)


class Reader:
    """Takes a body apart, and refuses one that is cut short or out of range."""

    def __init__(self, body: bytes) -> None:
        self._body, self._position = bytes(body), 0

    @property
    def left(self) -> int:
        return len(self._body) - self._position

    def take(self, count: int) -> bytes:
        if count > self.left:
            raise MalformedError("a key agreement message is cut short")
        self._position += count
        return self._body[self._position - count : self._position]

    def number(self, least: int = 0, most: int = 1 << 32) -> int:
        value = 0
        for place in range(_LONGEST_NUMBER_BYTES):
            (byte,) = self.take(1)
            value |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                if least <= value <= most:
                    return value
                break
        raise MalformedError("a key agreement message holds a number out of range")

    def bits(self, count: int) -> np.ndarray:
        return np.unpackbits(np.frombuffer(self.take(-(-count // 8)), np.uint8), count=count)

    def selection(self, length: int) -> np.ndarray:
        count, in_runs = divmod(self.number(most=2 * length + 1), 2)
        if not count and not in_runs:
            return self.bits(length).astype(bool)
        places = np.cumsum([self.number(most=length) for _ in range(count)], dtype=int)
        if count and places[-1] >= length:
            raise MalformedError("a key agreement message selects more than there is")
        marks = np.bincount(places, minlength=length)
        return np.cumsum(marks) % 2 == 0 if in_runs else marks == 0
