"""The ADALM-Pluto back end. libiio is loaded only when a radio is opened."""

from sdrskg.radio.pluto.process import silence_libiio
from sdrskg.radio.pluto.radio import PlutoRadio

__all__ = ["PlutoRadio", "silence_libiio"]
