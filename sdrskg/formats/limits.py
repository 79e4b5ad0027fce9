"""The first look at any input file, so that every reader refuses the same things in the same words."""

import stat
from pathlib import Path

from sdrskg.errors import InputError

MEGABYTE = 2**20


def checked_size(path: Path, limit_bytes: int | None = None) -> int:
    """The size of `path`, which must be a regular file, not empty and within the limit."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist; check the path") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a folder; name a file in it")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a pipe or a device; save its contents to a file first")
    if status.st_size == 0:
        raise InputError(f"{path} is empty; check that it was saved or copied completely")
    if limit_bytes is not None:
        check_limit(str(path), status.st_size, limit_bytes)
    return status.st_size


def check_limit(what: str, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise InputError(f"{what} takes {_size(size_bytes)} and the limit is {_size(limit_bytes)}; use a smaller one")


def _size(size_bytes: int) -> str:
    return f"{size_bytes / MEGABYTE:,.0f} MB" if size_bytes >= 16 * MEGABYTE else f"{size_bytes:,} bytes"
