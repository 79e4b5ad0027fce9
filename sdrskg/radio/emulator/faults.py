"""What can be made to go wrong with an emulated Pluto."""

import math
from dataclasses import dataclass

from sdrskg.errors import InputError

RADIOS = ("alice", "bob")
FAULTS = {
    "overflow": "received samples are lost, and the status flag says so",
    "silent-overflow": "received samples are lost with no indication",
    "repeat": "a received buffer comes twice",
    "underflow": "the transmitter runs dry for a moment",
    "split-burst": "the next burst is cut in two by a pause",
    "failed-push": "the next transmit buffer is refused",
    "stall": "the receive stream stalls for two seconds, then fails with EAGAIN",
    "freeze": "the radio stops answering, and its connections stay open",
    "unplug": "the cable is pulled",
    "plug": "the radio is back, with its factory settings",
}


@dataclass(frozen=True)
class Fault:
    """One of `FAULTS`, `after_s` seconds of channel time after the radio's first stream was opened."""

    kind: str
    radio: str
    after_s: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in FAULTS:
            raise InputError(f"there is no fault {self.kind[:40]!r}; name one of {', '.join(FAULTS)}")
        if self.radio not in RADIOS:
            raise InputError(f"there is no emulated radio {self.radio[:40]!r}; name alice or bob")
        if not 0 <= self.after_s < math.inf:
            raise InputError(f"a fault cannot come after {self.after_s} s; give 0 or more")

    @classmethod
    def parse(cls, text: str) -> "Fault":
        try:
            kind, radio, seconds = (part.strip().lower() for part in text.split(":"))
            after_s = float(seconds)
        except ValueError:
            raise InputError(
                f"cannot read the fault {text[:80]!r}; write KIND:RADIO:SECONDS, as in stall:bob:5"
            ) from None
        return cls(kind, radio, after_s)
