"""Which probes both sides hold: the list on the air, and what it costs in the ledger."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from sdrskg.errors import MalformedError

MAX_PROBES = 2**15  # for one key
_RAW_DEFLATE = -15


def pack_paired(numbers: Sequence[int]) -> bytes:
    if not numbers:
        return b""
    held = np.zeros(max(numbers) + 1, np.uint8)
    held[list(numbers)] = 1
    return zlib.compress(np.packbits(held).tobytes(), wbits=_RAW_DEFLATE)


def unpack_paired(raw: bytes) -> list[int]:
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    try:
        bitmap = inflater.decompress(raw, MAX_PROBES // 8 + 1)
    except zlib.error:
        raise MalformedError("the list of paired probes does not inflate") from None
    if len(bitmap) > MAX_PROBES // 8:
        raise MalformedError(f"the list of paired probes is longer than {MAX_PROBES}")
    return np.flatnonzero(np.unpackbits(np.frombuffer(bitmap, np.uint8))).tolist()


class LossPattern:
    """A run of heard and lost frames. Frames are lost in fades, so the pattern tells Eve about the channel."""

    def __init__(self) -> None:
        self._heard = self._lost = self._runs = 0
        self._in_run = False

    def add(self, heard: bool) -> None:
        self._heard += heard
        self._lost += not heard
        self._runs += not heard and not self._in_run
        self._in_run = not heard

    @property
    def bits(self) -> float:
        """The length of the pattern in a prefix code, given how long it is.

        The code gives the number of lost frames, the number of runs that they form, the gaps between heard
        frames that hold a run, and how the lost frames divide among the runs.
        """
        count_bits = 2 * math.floor(math.log2(self._lost + 1)) + 1  # Elias gamma
        if not self._lost:
            return count_bits
        places = _log2_choose(self._heard + 1, self._runs) + _log2_choose(self._lost - 1, self._runs - 1)
        return count_bits + math.log2(self._lost) + places


def _log2_choose(n: int, k: int) -> float:
    return (math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)) / math.log(2)
