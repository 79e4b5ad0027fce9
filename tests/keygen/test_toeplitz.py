import hashlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from sdrskg.keygen.toeplitz import toeplitz_hash


def diagonals(seed, count):
    stream = hashlib.shake_256(b"sdrskg toeplitz 1" + seed).digest(count // 8 + 1)
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=count).astype(int)


OUT_BITS = st.integers(1, 200) | st.integers(1020, 1100)  # a long output takes the Fourier transform


@given(st.lists(st.integers(0, 1), min_size=1, max_size=300), OUT_BITS, st.binary(max_size=32))
def test_it_is_the_product_with_a_toeplitz_matrix(bits, out_bits, seed):
    values, last = diagonals(seed, len(bits) + out_bits - 1), len(bits) - 1
    matrix = toeplitz(values[last:], values[last::-1])
    assert toeplitz_hash(bits, out_bits, seed) == np.packbits(matrix @ bits % 2).tobytes()


def test_a_million_ones_suffer_no_rounding_error():
    length, out_bits = 1_000_000, 100_000
    running = np.append(0, np.cumsum(diagonals(b"s", length + out_bits - 1)))
    expected = (running[length:] - running[:out_bits]) % 2
    assert toeplitz_hash(np.ones(length, np.uint8), out_bits, b"s") == np.packbits(expected).tobytes()


def test_nothing_in_or_nothing_out():
    assert toeplitz_hash([1, 0], 0, b"s") == b""
    assert toeplitz_hash([], 9, b"s") == bytes(2)
