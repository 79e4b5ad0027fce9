"""Files that people bring and take away: IQ captures, SigMF, channel logs and pcap.

The readers load on first use, since every profile comes through `formats.text` and needs none of them.
"""

from typing import TYPE_CHECKING

from sdrskg.lazy import lazy_names

if TYPE_CHECKING:
    from sdrskg.formats.iq import open_capture
    from sdrskg.formats.traces import read_trace
else:
    __getattr__ = lazy_names(__name__, {"open_capture": "iq", "read_trace": "traces"})

__all__ = ["open_capture", "read_trace"]
