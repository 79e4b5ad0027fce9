"""What the rest of the package needs from a physical unclonable function."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sdrskg.errors import InputError

MAX_DEVICE_BYTES = 256 * 1024  # of a larger device, only the start is used


class Puf(Protocol):
    """A device seen as an array of noisy cells, eight to a byte. Implement this to plug in your own.

    A device may also have a `warning` attribute, a sentence that enrolment passes on to the user.
    """

    @property
    def size_bytes(self) -> int: ...

    def read(self, start: int, count: int, repeats: int = 1) -> NDArray[np.uint8]:
        """Measure `count` bytes from `start`: one row for each separate measurement, at most `repeats` rows."""
        ...


def checked_read(puf: Puf, start: int, count: int, repeats: int = 1) -> NDArray[np.uint8]:
    """`puf.read`, for a device that we did not write."""
    reads = np.asarray(puf.read(start, count, repeats))
    if reads.dtype != np.uint8 or reads.ndim != 2 or not len(reads) or reads.shape[1] != count:
        raise InputError(f"the PUF gave {reads.dtype} of shape {reads.shape}; it must give uint8, reads x {count}")
    return reads
