"""The numeric variables of a MATLAB file of versions 5 to 7, after MathWorks' "MAT-File Format".

`scipy.io.loadmat` inflates without a limit and trusts the type codes in the file, so it is no reader for a stranger's.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdrskg.errors import InputError
from sdrskg.formats.limits import MEGABYTE, check_limit
from sdrskg.formats.trace import FILE_LIMIT_BYTES, check_values

_HEADER_BYTES = 128
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMERIC_CLASSES = 2, range(6, 16)
_COMPLEX_FLAG = 0x800
_DEEPEST_STRUCT = 4
_MOST_ELEMENTS = 100_000


def read_mat(raw: bytes, shown: object) -> dict[str, NDArray[Any]]:
    """Fields of a plain struct are named "struct.field". Text, cells and objects are passed over."""
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{shown} is a MAT file of version 7.3, which is HDF5; save it again with -v7")
    if len(raw) < _HEADER_BYTES:
        raise InputError(f"{shown} is cut short in its header; copy it again")
    reader = _Reader("<" if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">", shown)
    try:
        for kind, body in reader.elements(memoryview(raw)[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                kind, body = next(reader.elements(reader.inflate(body)))
            if kind == _MATRIX:
                reader.matrix(body)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, StopIteration, struct.error, zlib.error):
        raise InputError(f"{shown} is a damaged or cut MAT file; save or copy it again") from None
    return reader.variables


class _Reader:
    def __init__(self, order: str, shown: object) -> None:
        self.variables: dict[str, NDArray[Any]] = {}
        self._order, self._shown = order, shown
        self._inflated_bytes = self._elements = self._values = 0

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        offset = 0
        while offset < len(data):
            kind, length = struct.unpack_from(f"{self._order}II", data, offset)
            self._elements += 1
            if self._elements > _MOST_ELEMENTS:
                raise InputError(f"{self._shown} has too many variables; save only the measurements")
            if kind >> 16:  # up to four bytes share the tag's second half
                yield kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)]
                offset += 8
                continue
            if offset + 8 + length > len(data):
                raise ValueError("cut short")
            yield kind, data[offset + 8 : offset + 8 + length]
            offset += 8 + length + (0 if kind == _COMPRESSED else -length % 8)

    def inflate(self, body: memoryview) -> memoryview:
        """The tag inside states the size, so a bomb is refused before it is inflated."""
        _, length = struct.unpack(f"{self._order}II", zlib.decompressobj().decompress(body[:MEGABYTE], 8))
        self._inflated_bytes += length
        check_limit(f"{self._shown}, unpacked,", self._inflated_bytes, FILE_LIMIT_BYTES)
        inflater = zlib.decompressobj()
        inflated = inflater.decompress(body, 8 + length + 8)
        if not inflater.eof:  # only at the end is the checksum tested
            raise ValueError("cut short")
        return memoryview(inflated)

    def matrix(self, body: memoryview, path: tuple[str, ...] = ()) -> None:
        if not body:
            return
        parts = self.elements(body)
        flags = int(self._numbers(next(parts))[0])
        if flags & 0xFF not in (_STRUCT_CLASS, *_NUMERIC_CLASSES):
            return
        shape = [int(length) for length in self._numbers(next(parts))[:32]]
        own_name = _text(next(parts)[1])
        path = path or (own_name,)
        if flags & 0xFF != _STRUCT_CLASS:
            self._values += math.prod(shape)
            check_values(self._values, self._shown)
            values = self._numbers(next(parts))
            if flags & _COMPLEX_FLAG:
                with np.errstate(invalid="ignore"):
                    values = values + 1j * self._numbers(next(parts))
            if path[0]:  # MATLAB's own workspace for objects has no name
                self.variables[".".join(path)] = values.reshape(shape, order="F")
        elif math.prod(shape) == 1 and len(path) <= _DEEPEST_STRUCT:
            width = int(self._numbers(next(parts))[0])
            names = next(parts)[1]
            for start, (_, field) in zip(range(0, len(names), max(width, 1)), parts, strict=False):
                self.matrix(field, (*path, _text(names[start : start + width])))

    def _numbers(self, element: tuple[int, memoryview]) -> NDArray[Any]:
        kind, body = element
        return np.frombuffer(body, self._order + _STORED_TYPES[kind])


def _text(raw: memoryview) -> str:
    return bytes(raw[:256]).partition(b"\0")[0].decode("latin-1")
