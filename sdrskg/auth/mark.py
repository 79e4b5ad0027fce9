"""Recognising a device that was enrolled before, from public data alone."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sdrskg.auth.extractor import Region
from sdrskg.auth.helper import pack_challenge, unpack_challenge
from sdrskg.auth.puf import Puf, checked_read

_ROWS = 64
_SAME_DEVICE = 0.72  # of the marked pairs differ; about half do on another device, and 0.82 at 10 % cell errors


@dataclass(frozen=True)
class Mark:
    """Some addresses, and which of their pairs of cells differ. The device's first helper data says as much."""

    addresses: bytes
    selected: bytes

    @classmethod
    def of(cls, region: Region) -> "Mark":
        return cls(pack_challenge(region.addresses[:_ROWS]), np.packbits(region.orientations[:_ROWS] != 0).tobytes())


def recognise(puf: Puf, marks: Iterable[tuple[int, bytes, bytes]]) -> int | None:
    """Of `marks`, each a number with a mark's two fields, the number of one that `puf` bears."""
    groups = defaultdict(list)
    for number, packed, selected in marks:
        groups[packed].append((number, selected))
    for packed, group in groups.items():
        addresses = unpack_challenge(packed)
        first, end = int(addresses[0]), int(addresses[-1]) + 1
        if end > puf.size_bytes:
            continue
        read = checked_read(puf, first, end - first)[0][addresses - first]
        masks = np.frombuffer(b"".join(selected for _, selected in group), np.uint8).reshape(len(group), -1)
        differing = np.bitwise_count(masks & (read[0::2] ^ read[1::2])).sum(axis=1)
        matches = np.flatnonzero(differing > _SAME_DEVICE * np.bitwise_count(masks).sum(axis=1))
        if len(matches):
            return group[matches[0]][0]
    return None
