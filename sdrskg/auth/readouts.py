"""Recorded power-up states of a real SRAM, standing in for the device."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sdrskg.auth.dumps import read_dump
from sdrskg.auth.puf import MAX_DEVICE_BYTES
from sdrskg.auth.survey import outlier_reads
from sdrskg.errors import InputError
from sdrskg.formats import npy
from sdrskg.formats.limits import MEGABYTE, check_limit, checked_size

MAX_FILE_BYTES = 256 * MEGABYTE
MAX_READS = 128  # of more, the first are used
_NOT_DUMPS = re.compile(r"\..*|.*~|(readme|licen[cs]e|source|notes)(\..*)?|.*\.md|thumbs\.db|desktop\.ini|__macosx")


class RecordedPuf:
    """A device played back from uint8 `reads` x bytes.

    Several reads are the first rows. Single reads take turns, from the last row backwards, and skip outliers.
    """

    def __init__(self, reads: NDArray[np.uint8]) -> None:
        reads = np.atleast_2d(reads)
        if reads.dtype != np.uint8 or reads.ndim != 2 or not reads.size:
            raise InputError(
                f"reads of {reads.dtype} and shape {reads.shape} cannot be used; give uint8, reads x bytes"
            )
        self._reads = reads[:MAX_READS, :MAX_DEVICE_BYTES]
        self.size_bytes = self._reads.shape[1]
        self._turns = np.delete(np.arange(len(self._reads)), outlier_reads(self._reads))[::-1].tolist()

    def read(self, start: int, count: int, repeats: int = 1) -> NDArray[np.uint8]:
        if repeats > 1:
            return self._reads[:repeats, start : start + count]
        self._turns.append(self._turns.pop(0))
        return self._reads[None, self._turns[-1], start : start + count]


def load_devices(path: Path | str) -> NDArray[np.uint8]:
    """Devices x reads x bytes, from a .npy file, one dump, a folder of dumps or a folder of such folders."""
    path = Path(path)
    if not path.is_dir():
        return _load_file(path)
    entries = _entries(path)
    if all(entry.is_dir() for entry in entries):
        devices, total = [], 0
        for entry in entries:
            devices.append(_load_folder(entry))
            total += devices[-1].size
            check_limit(str(path), total, MAX_FILE_BYTES)
        _check_lengths(entries, devices)
        return np.stack([reads[: min(map(len, devices))] for reads in devices])
    return _load_folder(path)[None]


def _entries(folder: Path) -> list[Path]:
    """In natural order, so that read 10 follows read 9."""
    entries = [entry for entry in folder.iterdir() if not _NOT_DUMPS.fullmatch(entry.name.lower())]
    if not entries:
        raise InputError(f"{folder} holds no dumps; put one file for each power-up in it")
    return sorted(entries, key=lambda entry: re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.name))


def _load_folder(folder: Path) -> NDArray[np.uint8]:
    files = _entries(folder)[:MAX_READS]
    dumps = [single_device(file, _load_file(file)).copy() for file in files]
    _check_lengths(files, dumps)
    return np.concatenate(dumps)[:MAX_READS]


def single_device(path: Path | str, devices: NDArray[np.uint8]) -> NDArray[np.uint8]:
    if len(devices) > 1:
        raise InputError(f"{path} holds {len(devices)} devices; give the reads of one, such as numpy.load(path)[0]")
    return devices[0]


def _check_lengths(paths: list[Path], arrays: list[NDArray[np.uint8]]) -> None:
    for path, array in zip(paths, arrays, strict=True):
        if array.shape[1] != arrays[0].shape[1]:
            raise InputError(
                f"{path} holds {array.shape[1]:,} bytes and {paths[0]} holds {arrays[0].shape[1]:,};"
                " keep only whole dumps of one memory range there"
            )


def _load_file(path: Path) -> NDArray[np.uint8]:
    size = checked_size(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        magic = file.read(len(npy.MAGIC))
        if magic != npy.MAGIC and path.suffix.lower() != ".npy":
            if magic.startswith((b"PK\x03\x04", b"\x1f\x8b\x08")):
                raise InputError(f"{path} is an archive; unpack it, or save its array with numpy.save")
            return np.frombuffer(read_dump(path), np.uint8)[None, None, :MAX_DEVICE_BYTES]
        file.seek(0)
        header = npy.read_header(file, path)
        npy.refuse_pickle(header, path)
        if header.dtype.kind not in "biu" or not 1 <= len(header.shape) <= 3 or not header.size_bytes:
            raise InputError(f"{path} holds {header.dtype} of shape {header.shape}; save uint8, reads x bytes")
        if header.size_bytes > size - file.tell():
            raise InputError(f"{path} is cut short; copy or save it again")
        values = np.frombuffer(file.read(header.size_bytes), header.dtype)
    values = values.reshape(header.shape, order="F" if header.fortran_order else "C")
    if values.dtype != np.int8 and not 0 <= values.min() <= values.max() <= 255:
        raise InputError(f"{path} holds values beyond 0 to 255; save bytes, such as array.view(numpy.uint8)")
    cells = values.astype(np.uint8, copy=False).reshape((1,) * (3 - values.ndim) + values.shape)
    if cells.max() == 1:  # one cell a value
        cells = np.packbits(cells, axis=2)
    return cells[:, :MAX_READS, :MAX_DEVICE_BYTES]
