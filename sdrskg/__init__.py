"""An OFDM modem with which two radios draw a secret key from the fading channel between them.

Each name here is imported when it is first used, so that importing the package loads neither NumPy nor numba.
"""

from typing import TYPE_CHECKING

from sdrskg.errors import InputError, RadioError, SdrskgError
from sdrskg.lazy import lazy_names

if TYPE_CHECKING:
    from sdrskg.auth import enroll, open_puf
    from sdrskg.keygen import agree
    from sdrskg.lab.captures.decode import decode_capture
    from sdrskg.lab.links.demo import simulate_link
    from sdrskg.lab.links.on_air import connect, listen
    from sdrskg.lab.links.replay import replay_recording
    from sdrskg.link import Policy
    from sdrskg.radio.profile import load_profile

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Policy",
    "RadioError",
    "SdrskgError",
    "agree",
    "connect",
    "decode_capture",
    "enroll",
    "listen",
    "load_profile",
    "open_puf",
    "replay_recording",
    "simulate_link",
]

_HOMES = {
    "Policy": "link",
    "agree": "keygen",
    "connect": "lab.links.on_air",
    "decode_capture": "lab.captures.decode",
    "enroll": "auth",
    "listen": "lab.links.on_air",
    "load_profile": "radio.profile",
    "open_puf": "auth",
    "replay_recording": "lab.links.replay",
    "simulate_link": "lab.links.demo",
}

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name
    __getattr__ = lazy_names(__name__, _HOMES)
