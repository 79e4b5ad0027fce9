"""One side's log of a channel, whatever file it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdrskg.errors import InputError
from sdrskg.formats.limits import MEGABYTE

SIDES = ("alice", "bob", "eve")
FILE_LIMIT_BYTES = 512 * MEGABYTE
TEXT_LIMIT_BYTES = 256 * MEGABYTE
MOST_VALUES = 50_000_000
MOST_COLUMNS = 16_384


@dataclass(frozen=True)
class Request:
    """What to take from a file that holds more than one thing."""

    side: str = "alice"
    column: str | None = None  # columns of a table, or a variable of a MAT or .npz file
    shares_file: bool = False  # the other side's log is in the same file
    antennas: tuple[int, int] = (0, 0)  # receiving, transmitting
    chip: str | None = None

    @property
    def option(self) -> str:
        return f"--{self.side}-column"


@dataclass(frozen=True)
class Trace:
    """`values` is probes x columns. The other arrays, if the log has them, hold one value a probe."""

    values: NDArray[Any] = field(repr=False)
    source: str
    numbers: NDArray[np.float64] | None = field(default=None, repr=False)
    times: NDArray[np.float64] | None = field(default=None, repr=False)  # in the log's own unit
    rss_db: NDArray[np.float64] | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()


def check_values(count: int, shown: object) -> None:
    if count > MOST_VALUES:
        raise InputError(f"{shown} holds more than {MOST_VALUES:,} values, which is the limit; use a part of it")


def unwrap(counter: Sequence[float] | NDArray[Any], period: float) -> NDArray[np.float64]:
    """Undo the overflows of a counter or a clock."""
    return np.unwrap(np.asarray(counter, np.float64), period=period)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names from a user's file, quoted and kept short, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
