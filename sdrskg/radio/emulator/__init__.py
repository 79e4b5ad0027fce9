"""Two emulated Plutos on loopback, which unmodified libiio and pyadi-iio take for real ones."""

from sdrskg.radio.emulator.faults import FAULTS, Fault
from sdrskg.radio.emulator.pair import Emulator

__all__ = ["FAULTS", "Emulator", "Fault"]
