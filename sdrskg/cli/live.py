"""The display while a link runs: one line that changes on a terminal, and a line for each change of phase elsewhere."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sdrskg.link import Status

log = logging.getLogger(__name__)

_WAITING = {"calling": "calling the verifier; not heard yet", "listening": "listening; no node heard"}


def status_line(status: Status) -> str:
    if status.snr_db is None or status.cfo_hz is None:
        return _WAITING.get(status.phase, status.phase)
    parts = [status.phase, f"peer heard at {status.snr_db:.0f} dB, offset {status.cfo_hz / 1e3:+.1f} kHz"]
    if status.phase == "probing":
        parts.append(f"{status.probes:,} probes")
        parts.append(f"{status.key_bits:,} of {status.wanted_bits:,} key bits")
        if status.seconds_left is not None:
            parts.append(f"about {status.seconds_left:.0f} s left")
    else:
        parts.append(f"{status.done_bytes:,} of {status.total_bytes:,} bytes")
    return " | ".join(parts)


@contextmanager
def live_display(log_advice: bool = True) -> Iterator[Callable[[Status], None] | None]:
    """Give a function that shows a status on standard error, or None if there is nothing to show."""
    if not sys.stderr.isatty():
        yield _Logger() if log_advice else None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    statuses: list[Status] = []

    def render() -> Text:
        if not statuses:
            return Text("starting")
        advice = f"\n{statuses[0].advice}" if statuses[0].advice else ""
        return Text.assemble(status_line(statuses[0]), (advice, "yellow"))

    def show(status: Status) -> None:
        statuses[:] = [status]

    with Live(console=Console(stderr=True), get_renderable=render, transient=True, redirect_stdout=sys.stdout.isatty()):
        yield show


class _Logger:
    def __init__(self) -> None:
        self._phase = ""
        self._advised = False

    def __call__(self, status: Status) -> None:
        if status.phase != self._phase:
            self._phase, self._advised = status.phase, False
            log.info("%s", status_line(status))
        if status.advice and not self._advised:
            self._advised = True
            log.warning("%s", status.advice)
