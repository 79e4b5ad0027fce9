"""The settings that the two sides must share, as they go on the air and as a user reads them."""

import math

from sdrskg.link.messages import Terms
from sdrskg.link.timing import Timing
from sdrskg.link.wire import pack, unpack
from sdrskg.radio.profile import LinkSettings

_FEATURES = ("magnitude", "rss", "complex")
_PROFILE_FIELDS = {
    "interval_samples": "link.probe_interval_s",
    "pilot_symbols": "link.pilot_symbols",
    "feature": "link.feature",
    "eve_correlation_permille": "link.eve_correlation",
}


def terms_of(settings: LinkSettings, timing: Timing) -> bytes:
    permille = math.ceil(round(1000 * settings.eve_correlation, 6))
    return pack(Terms(timing.interval, settings.pilot_symbols, _FEATURES.index(settings.feature), permille))


def disagreement(own: bytes, peer: bytes) -> str:
    ours, theirs = unpack(Terms, own), unpack(Terms, peer)
    names = [name for field, name in _PROFILE_FIELDS.items() if getattr(ours, field) != getattr(theirs, field)]
    return f"the two profiles differ in {' and '.join(names)}; give both sides the same --profile"
