"""Output files that never replace an input, and that appear only once they are whole."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from sdrskg.errors import InputError


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, an output that is an input, another output, or no place for a file."""
    taken = [(path, "an input") for path in inputs]
    for output in outputs:
        for other, role in taken:
            linked = output.exists() and other.exists() and output.samefile(other)
            if linked or os.path.realpath(output) == os.path.realpath(other):
                raise InputError(f"{output} is also {role} and would be overwritten; choose another name")
        if output.exists() and not output.is_file():
            raise InputError(f"{output} is a folder or a device; name a file")
        taken.append((output, "another output"))


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Write to a file of mode 0600 that takes the place of `path` only if the block ends without an error."""
    target = Path(os.path.realpath(path))
    try:
        descriptor, temporary = tempfile.mkstemp(dir=target.parent, prefix=".sdrskg-", suffix=".part")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose a folder that exists and is yours") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
        Path(temporary).replace(target)
    finally:
        Path(temporary).unlink(missing_ok=True)
