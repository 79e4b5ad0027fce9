"""One interface for radios, and its back ends: simulated, Pluto and replay."""

from sdrskg.radio.base import Block, Radio

__all__ = ["Block", "Radio"]
