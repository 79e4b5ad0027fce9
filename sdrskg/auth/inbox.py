"""Messages between their arrival and their hand-over: none is lost, and none is delivered twice.

A payload is written to a file of its own, and exists as a message from the moment a row names that file. The row
outlives the file, so that a message sent again is known.
"""

import io
import itertools
import logging
import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from sdrskg.auth.database import Database
from sdrskg.errors import InputError
from sdrskg.files import sync_folder

_ABANDONED_AFTER_S = 3600
_NAME_BYTES = 16
_WHERE = "WHERE node_id = ? AND id = ?"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Message:
    node_id: bytes
    message_id: bytes
    size_bytes: int


class Spool:
    """A payload on its way in. Nothing of it counts until `commit`."""

    def __init__(self, inbox: "Inbox", node_id: bytes, message_id: bytes) -> None:
        self._inbox, self._ids = inbox, (node_id, message_id)
        self._name = os.urandom(_NAME_BYTES).hex()
        self._file = inbox._create(self._name)
        self._committed = False

    def write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()  # the file's age shows other processes that this transfer is alive

    def commit(self) -> bool:
        """Store the id and the payload together. False if this message was stored before."""
        if self._file.closed:
            return False
        try:
            self._committed = self._inbox._commit(Message(*self._ids, self._file.tell()), self._name, self._file)
        finally:
            self._file.close()
        self.abort()
        return self._committed

    def abort(self) -> None:
        """Drop the payload, unless it is committed."""
        with suppress(OSError):  # closing flushes, and the disk may be full
            self._file.close()
        if not self._committed:
            self._inbox._discard(self._name)


class Inbox:
    """The part of the verifier's store that holds messages."""

    def __init__(self, database: Database, folder: Path | None) -> None:
        self._database = database
        self._spool_folder = folder / "inbox" if folder else None
        self._in_memory: dict[str, bytes] = {}

    def delivered(self, node_id: bytes, message_id: bytes) -> bool:
        return bool(self._database.rows(f"SELECT 1 FROM messages {_WHERE}", node_id, message_id))

    def receive(self, node_id: bytes, message_id: bytes) -> Spool:
        return Spool(self, node_id, message_id)

    def waiting(self) -> list[Message]:
        """The messages that are committed and not yet handed over, oldest first."""
        rows = self._database.rows(
            "SELECT node_id, id, size_bytes, staged FROM messages WHERE file IS NOT NULL ORDER BY arrived"
        )
        return [Message(*fields) for *fields, staged in rows if not _renamed(staged)]

    def hand_over(self, message: Message, path: Path | str, *, keep_earlier: bool = False) -> bool:
        """Replace `path` with the payload in one step. False if the message was handed over before.

        With `keep_earlier`, what `path` held moves to the first free name of path.1, path.2 and so on.
        """
        path = Path(path)
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path} cannot be written; name a file in a folder that exists. The message is kept")
        if path.exists() and not path.is_file():
            return self._pour(message, path)
        path = path.resolve()
        # The payload is first staged beside `path`, and that is recorded. From then on the staged file's absence
        # proves that the rename happened, whenever we are killed.
        self._unstage(message)
        with self._database.transaction():
            name, staged = self._pending(message)
            if name and not staged:
                staged = path.with_name(f".sdrskg-{name}.part")
                self._stage(name, staged)
                self._set_staged(message, staged)
        with self._database.transaction():
            name, staged_now = self._pending(message)
            if not name or not staged or staged_now != staged or staged.parent != path.parent or not staged.exists():
                return False  # another process has taken over
            if keep_earlier:
                _set_aside(path)
            staged.replace(path)
            sync_folder(path.parent)
            self._close(message)
        self._discard(name)
        return True

    def take(self, message: Message) -> bytes:
        """Hand the payload over in memory. A crash just after this loses it, so prefer `hand_over`."""
        self._unstage(message)
        with self._database.transaction():
            name, staged = self._pending(message)
            if not name or staged:
                raise InputError("this message was handed over already; take one that is waiting")
            with self._open(name) as file:
                payload = file.read()
            self._close(message)
        self._discard(name)
        return payload

    def _pour(self, message: Message, path: Path) -> bool:
        """A pipe or a device cannot be replaced in one step, so a crash here repeats the message."""
        self._unstage(message)
        with path.open("wb") as target, self._database.transaction():
            name, staged = self._pending(message)
            if not name or staged:
                return False
            with self._open(name) as source:
                shutil.copyfileobj(source, target)
            target.flush()
            self._close(message)
        self._discard(name)
        return True

    def _unstage(self, message: Message) -> None:
        """Settle a hand-over that was cut short: finish it if its rename happened, and otherwise undo it."""
        with self._database.transaction():
            name, staged = self._pending(message)
            if not name or not staged:
                return
            done = _renamed(staged)
            if done:
                self._close(message)
            else:
                self._set_staged(message, None)
        if done:
            self._discard(name)
            return
        with self._database.transaction():
            if self._pending(message)[1] != staged:
                staged.unlink(missing_ok=True)

    def _pending(self, message: Message) -> tuple[str | None, Path | None]:
        rows = self._database.rows(f"SELECT file, staged FROM messages {_WHERE}", message.node_id, message.message_id)
        name, staged = rows[0] if rows else (None, None)
        return name, Path(os.fsdecode(staged)) if staged else None

    def _set_staged(self, message: Message, staged: Path | None) -> None:
        value = os.fsencode(staged) if staged else None
        self._database.rows(f"UPDATE messages SET staged = ? {_WHERE}", value, message.node_id, message.message_id)

    def _close(self, message: Message) -> None:
        statement = f"UPDATE messages SET file = NULL, staged = NULL {_WHERE}"
        self._database.rows(statement, message.node_id, message.message_id)

    def _stage(self, name: str, staged: Path) -> None:
        staged.unlink(missing_ok=True)
        try:
            if not self._linked(name, staged):
                with self._open(name) as source, _create_private(staged) as target:
                    shutil.copyfileobj(source, target)
                    target.flush()
                    os.fsync(target.fileno())
            sync_folder(staged.parent)
        except OSError:
            staged.unlink(missing_ok=True)
            raise

    def _linked(self, name: str, staged: Path) -> bool:
        if self._spool_folder:
            with suppress(OSError):  # another file system, or one without links
                os.link(self._spool_folder / name, staged)
                return True
        return False

    def _create(self, name: str) -> BinaryIO:
        if not self._spool_folder:
            return io.BytesIO()
        self._spool_folder.mkdir(mode=0o700, exist_ok=True)
        self._tidy(self._spool_folder)
        return _create_private(self._spool_folder / name)

    def _tidy(self, folder: Path) -> None:
        """Remove the payloads that killed processes left behind."""
        query = "SELECT node_id, id, size_bytes, staged FROM messages WHERE file IS NOT NULL AND staged IS NOT NULL"
        for *fields, staged in self._database.rows(query):
            if _renamed(staged):
                self._unstage(Message(*fields))
        with self._database.transaction():
            kept = {file for (file,) in self._database.rows("SELECT file FROM messages WHERE file IS NOT NULL")}
            for path in folder.glob("[0-9a-f]" * 2 * _NAME_BYTES):
                with suppress(OSError):
                    if path.name not in kept and path.stat().st_mtime < time.time() - _ABANDONED_AFTER_S:
                        path.unlink()

    def _commit(self, message: Message, name: str, file: BinaryIO) -> bool:
        if self._spool_folder:
            file.flush()
            os.fsync(file.fileno())
            sync_folder(self._spool_folder)
        with self._database.transaction():
            if self.delivered(message.node_id, message.message_id):
                return False
            if isinstance(file, io.BytesIO):
                self._in_memory[name] = file.getvalue()
            elif self._spool_folder and not (self._spool_folder / name).exists():
                raise InputError(f"an arriving message was removed from {self._spool_folder}; have it sent again")
            row = (message.node_id, message.message_id, message.size_bytes, time.time_ns(), name)
            self._database.rows("INSERT INTO messages VALUES (?, ?, ?, ?, ?, NULL)", *row)
        return True

    def _open(self, name: str) -> BinaryIO:
        return (self._spool_folder / name).open("rb") if self._spool_folder else io.BytesIO(self._in_memory[name])

    def _discard(self, name: str) -> None:
        """Remove a payload that no row names. After a failed commit only the database knows whether one does."""
        if self._database.rows("SELECT 1 FROM messages WHERE file = ?", name):
            return
        if self._spool_folder:
            (self._spool_folder / name).unlink(missing_ok=True)
        self._in_memory.pop(name, None)


def _set_aside(path: Path) -> None:
    if path.exists() and path.stat().st_size:
        names = (path.with_name(f"{path.name}.{number}") for number in itertools.count(1))
        log.info("what %s held is now in %s", path, path.rename(next(name for name in names if not name.exists())))


def _renamed(staged: Path | bytes | None) -> bool:
    """If the whole folder is gone we cannot tell, and would rather repeat a message than lose it."""
    if not staged:
        return False
    path = Path(os.fsdecode(staged))
    return path.parent.is_dir() and not path.exists()


def _create_private(path: Path) -> BinaryIO:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))
