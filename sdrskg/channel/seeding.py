"""Named random streams, so that no part of a simulation disturbs the draws of another."""

import hashlib

import numpy as np
from numpy.typing import NDArray


def stream(seed: int, *labels: str | int) -> np.random.Generator:
    """The generator that belongs to `seed`, which may be any integer, and `labels`."""
    name = "/".join(str(part) for part in (seed, *labels))
    return np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.sha256(name.encode()).digest()[:16])))


def complex_normal(generator: np.random.Generator, rows: int, columns: int) -> NDArray[np.complex64]:
    """Circular Gaussian values of unit power."""
    parts = generator.standard_normal((rows, 2 * columns), dtype=np.float32)
    parts *= np.float32(0.5**0.5)
    return parts.view(np.complex64)
