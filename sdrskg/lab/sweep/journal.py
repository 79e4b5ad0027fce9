"""The progress file: a header that names the sweep, then one line for each finished point."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import msgspec

from sdrskg import __version__
from sdrskg.errors import InputError
from sdrskg.lab.sweep.grid import Sweep
from sdrskg.lab.sweep.point import LINK_COLUMNS, TRACE_COLUMNS, Measurement

FORMAT = 1
FILE_NAME = "progress.jsonl"
_LONGEST_LINE_BYTES = 2**14
_ANOTHER_FOLDER = "choose another --out, or delete that folder to start afresh"


class _Header(msgspec.Struct):
    format: int
    sweep: str = ""
    version: str = ""


class Journal:
    """`done` holds the finished points by number."""

    def __init__(self, file: BinaryIO, path: Path, sweep: Sweep) -> None:
        self._file, self._sweep = file, sweep
        self.done: dict[int, Measurement] = {}
        header = _Header(FORMAT, sweep.digest, __version__)
        file.seek(0)
        first = file.readline(_LONGEST_LINE_BYTES)
        if msgspec.json.encode(header).startswith(first):  # new, or killed before its header was whole
            file.truncate(0)
            self._append(header)
            return
        _check_header(first, header, path)
        last = first
        for last in iter(lambda: file.readline(_LONGEST_LINE_BYTES), b""):
            self._take(last)
        if not last.endswith(b"\n"):
            file.write(b"\n")

    def add(self, measurement: Measurement) -> None:
        self._append(measurement)
        self.done[measurement.number] = measurement

    def _take(self, line: bytes) -> None:
        """A line that a kill cut short, or that is damaged, counts as a point still to run."""
        try:
            found = msgspec.json.decode(line, type=Measurement)
        except (ValueError, msgspec.DecodeError, RecursionError):
            return
        columns = [tuple(row) for row in (found.link, *found.traces)]
        whole = columns == [LINK_COLUMNS, *[TRACE_COLUMNS] * len(self._sweep.quantisers)]
        cells = (cell for row in (found.link, *found.traces) for cell in row.items())
        numeric = not any(isinstance(value, str) for name, value in cells if not name.endswith("_reason"))
        if whole and numeric and 0 <= found.number < self._sweep.size:
            self.done[found.number] = found

    def _append(self, line: _Header | Measurement) -> None:
        self._file.write(msgspec.json.encode(line) + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())


@contextmanager
def open_journal(folder: Path, sweep: Sweep) -> Iterator[Journal]:
    path = folder / FILE_NAME
    with path.open("a+b") as file:
        _lock(file, folder)
        yield Journal(file, path, sweep)


def _lock(file: BinaryIO, folder: Path) -> None:
    """The lock ends with the process, so a kill leaves none behind."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"a sweep is running in {folder}; wait for it, or choose another --out") from None
    except OSError:  # a network file system without locks
        return


def _check_header(line: bytes, wanted: _Header, path: Path) -> None:
    try:
        found = msgspec.json.decode(line, type=_Header)
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise InputError(f"{path} is not a sweep's progress file; {_ANOTHER_FOLDER}") from None
    if found.format > FORMAT:
        raise InputError(f"{path} has a newer format than this release reads (format {FORMAT}); upgrade sdrskg")
    if found.version != wanted.version:
        raise InputError(f"{path.parent} was begun by another release of sdrskg; {_ANOTHER_FOLDER}")
    if found != wanted:
        raise InputError(f"{path.parent} holds a sweep with another grid, profile or seeds; {_ANOTHER_FOLDER}")
