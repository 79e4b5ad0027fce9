"""Where a report may go."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from sdrskg.errors import InputError
from sdrskg.formats.outputs import whole_file

_PAGE_SUFFIXES = (".html", ".htm")


def check_report_path(path: Path, used: Iterable[Path]) -> None:
    """Refuse, before the work, a path that cannot be written or that the command uses for something else.

    `used` names its files and folders, both those that it reads and those that it is about to make.
    """
    target = Path(os.path.realpath(path))
    folder = target.parent
    for other in used:
        place = Path(os.path.realpath(other))
        if target == place or target in place.parents or _same_file(target, place):
            raise InputError(f"{path} is also in use by this command, as {other}; give --report another name")
        if place in target.parents and target.suffix.lower() not in _PAGE_SUFFIXES:
            raise InputError(f"{path} could replace one of the files in {other}; give --report a name ending in .html")
        if place == target.parent:  # such as --record's folder, which may not be there yet
            folder = next(parent for parent in target.parents if parent.exists())
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device; give --report a file name such as report.html")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose a folder that exists and is yours") from None


def _same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def save(path: Path, page: str) -> None:
    """With mode 0600, as its plots reveal the key."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with whole_file(path) as file:
        file.write(page.encode())
