"""ESP32 logs, from the ESP32-CSI-Tool or Espressif's esp-csi: one line a frame, among whatever else was printed.

csiread reads only the first tool's lines, and only if the file holds nothing else.
"""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdrskg.formats.cells import parse_number
from sdrskg.formats.csi_logs import Log, Record
from sdrskg.formats.trace import Trace

_LINE = re.compile(r"CSI_DATA\"? *([,;\t|])([^\[\n]{0,1000})(?:\[([^\]\n]{0,20000})\])?", re.IGNORECASE)
_HEADER = re.compile(r"^\W{0,3}type\"? *([,;\t|])(.{0,1000}rssi.{0,1000})$", re.IGNORECASE | re.MULTILINE)
_SNIFF_CHARACTERS = 2**18
# Where the fields that we use stand after "CSI_DATA", by the number of fields before the CSI.
_POSITIONS = {
    24: {"mac": 1, "rssi": 2, "local_timestamp": 17},
    23: {"id": 0, "mac": 1, "rssi": 2, "local_timestamp": 17},
    13: {"id": 0, "mac": 1, "rssi": 2, "local_timestamp": 8},
}
_FFT_SIZE = 64
# The first four bytes can be invalid, and in one of the two orders they hold subcarrier 1.
_USED = np.r_[-26:0, 2:27]
_GUARDS = np.r_[-32:-28, 29:32]


def is_esp32(text: str) -> bool:
    return any(match[3] for match in _LINE.finditer(text, 0, _SNIFF_CHARACTERS))


def read_esp32(text: str, shown: object) -> Trace:
    log = Log(shown, "ESP32")
    named = {}
    if header := _HEADER.search(text, 0, _SNIFF_CHARACTERS):
        named = {name.strip(' "').lower(): index for index, name in enumerate(header[2].split(header[1]))}
    for match in _LINE.finditer(text):
        csi = _values(match[3] or "")
        if csi is None:
            log.damaged += "rssi" not in match[2].lower()
            continue
        fields = [field.strip(' "').lower() for field in match[2].split(match[1])][:-1]
        positions = named or _POSITIONS.get(len(fields), {})
        found = {name: fields[index] for name, index in positions.items() if index < len(fields)}
        number = _number(found.get("id") or found.get("seq"))
        time_s = _number(found.get("local_timestamp")) * 1e-6
        record = Record(csi, time_s, int(number) if math.isfinite(number) else None, _number(found.get("rssi")))
        log.add(found.get("mac"), record)
    trace = log.trace(number_period=2**32)
    return replace(trace, values=_used_subcarriers(trace.values))


def _number(field: str | None) -> float:
    value = parse_number(field or "", ".")
    return math.nan if value is None else value.real


def _values(listed: str) -> NDArray[Any] | None:
    """The legacy training field, which comes first in every kind of frame."""
    try:
        values = np.array(re.sub("[,;\t|]", " ", listed).replace("\u2212", "-").split(), np.float64)
    except ValueError:
        return None
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    if "." in listed:  # firmware that was built to print amplitudes
        return values[:_FFT_SIZE]
    if len(values) % 2 or np.abs(values).max() > 2**15:
        return None
    return (values[1::2] + 1j * values[0::2])[:_FFT_SIZE]


def _used_subcarriers(values: NDArray[Any]) -> NDArray[Any]:
    """In frequency order. The chip starts at the centre or, on a 40 MHz channel, at the edge; the empty guards tell."""
    if values.shape[1] < _FFT_SIZE:  # later chips leave the guards out themselves
        return values[:, 2:]
    level = np.abs(values).mean(axis=0)
    centre = min((0, _FFT_SIZE // 2), key=lambda centre: np.median(level[(_GUARDS + centre) % _FFT_SIZE]))
    return values[:, (_USED + centre) % _FFT_SIZE]
