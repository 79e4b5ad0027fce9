"""What an open radio needs of the whole process: prompt threads, and a last word before it exits."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Each call into libiio gives up the interpreter lock. At the default of 5 ms, getting it back from a busy
# protocol thread several times a buffer takes longer than the buffer lasts.
SWITCH_INTERVAL_S = 2e-4
_FATAL_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_lock = threading.Lock()
_open_radios = 0
_usual_interval_s = sys.getswitchinterval()


@contextmanager
def prompt_threads() -> Iterator[None]:
    global _open_radios, _usual_interval_s
    with _lock:
        if not _open_radios:
            _usual_interval_s = sys.getswitchinterval()
            sys.setswitchinterval(SWITCH_INTERVAL_S)
            gc.freeze()  # a full collection of all that is loaded would stop the streams for tens of milliseconds
        _open_radios += 1
    try:
        yield
    finally:
        with _lock:
            _open_radios -= 1
            if not _open_radios:
                sys.setswitchinterval(_usual_interval_s)
                gc.unfreeze()


def silence_libiio() -> None:
    """For a command: drop what C code prints on standard error, for good, and keep what Python does.

    libiio prints lines like "ERROR: READ LINE: -32" for failures that we either mend or explain.
    """
    original = sys.__stderr__
    if original is not None and original is sys.stderr:
        original.flush()
        sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, encoding=original.encoding, errors="backslashreplace")
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, 2)
        os.close(nowhere)


def _exit(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextmanager
def on_every_exit(close: Callable[[], None]) -> Iterator[None]:
    """Call `close` when the interpreter exits, and make signals that would kill it outright an orderly exit."""
    in_main = threading.current_thread() is threading.main_thread()
    caught = [number for number in _FATAL_SIGNALS if in_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, _exit)
    atexit.register(close)
    try:
        yield
    finally:
        atexit.unregister(close)
        if threading.current_thread() is threading.main_thread() and _open_radios == 0:
            for number in _FATAL_SIGNALS:
                if signal.getsignal(number) is _exit:
                    signal.signal(number, signal.SIG_DFL)
