"""Reading one side's log of any supported kind, which is told by its content."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sdrskg.errors import InputError
from sdrskg.formats import arrays, atheros, esp32, intel, nexmon, npy, pcap
from sdrskg.formats.columns import table_trace
from sdrskg.formats.limits import checked_size
from sdrskg.formats.table import parse_table
from sdrskg.formats.text import decode_text, read_text
from sdrskg.formats.trace import FILE_LIMIT_BYTES, TEXT_LIMIT_BYTES, Request, Trace
from sdrskg.formats.unpack import STREAM_OPENERS, ZIP_MAGIC

NEXMON_CHIPS = ("4339", "43455c0", "4358", "4366c0")
_HEAD_BYTES = 2**17  # more than the longest record of any CSI tool


def read_trace(path: Path | str, request: Request | None = None) -> Trace:
    """Read .npy, .npz, MAT, CSV, or an Intel 5300, Atheros, nexmon or ESP32 log.

    A value that is infinite, and a probe whose CSI is all zero, becomes NaN.
    """
    path, request = Path(path), request or Request()
    if request.chip not in (None, *NEXMON_CHIPS):
        raise InputError(f"{request.chip!r} is no chip that nexmon supports; choose from {', '.join(NEXMON_CHIPS)}")
    trace = _read(path, request)
    values = np.where(np.isfinite(trace.values), trace.values, np.nan)
    if np.isnan(values).all():
        raise InputError(f"{path} holds no values, only blanks or NaN; check how it was saved")
    if not np.nan_to_num(values).any():
        raise InputError(f"all values in {path} are zero; check how it was captured")
    silent = ~values.any(axis=1)
    if silent.any() and (values.shape[1] > 4 or values.dtype.kind == "c"):
        values[silent] = np.nan
        warning = f"{path}: {np.count_nonzero(silent):,} probe(s) are all zero, and count as lost"
        trace = replace(trace, warnings=(*trace.warnings, warning))
    return replace(trace, values=values)


def _read(path: Path, request: Request) -> Trace:
    checked_size(path, FILE_LIMIT_BYTES)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(npy.MAGIC):
        return arrays.read_npy_trace(path, request)
    if head.startswith(ZIP_MAGIC):
        return arrays.read_npz_trace(path, request)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or head.startswith((b"MATLAB 5.0", b"MATLAB 7.3")):
        return arrays.read_mat_trace(path, request)
    if pcap.is_pcap(head):
        return _without_columns(nexmon.read_nexmon(path.read_bytes(), path, request), path, request)
    if intel.is_intel(head):
        return _without_columns(intel.read_intel(path.read_bytes(), path, request), path, request)
    if atheros.atheros_layout(head):
        return _without_columns(atheros.read_atheros(path.read_bytes(), path, request), path, request)
    if head.startswith(tuple(STREAM_OPENERS)):
        raise InputError(f"{path} is compressed; unpack it first")
    if decode_text(head) is None:
        raise InputError(
            f"{path} is no kind of log that is known here; give .npy, .npz, MAT (version 5 to 7), CSV, "
            "or an Intel 5300, Atheros, nexmon or ESP32 log"
        )
    text = read_text(path, TEXT_LIMIT_BYTES)
    if esp32.is_esp32(text):
        return _without_columns(esp32.read_esp32(text, path), path, request)
    table = parse_table(text, path, request.shares_file or request.column == "2")
    return table_trace(table, path, "CSV", request)


def _without_columns(trace: Trace, path: Path, request: Request) -> Trace:
    if request.column is None:
        return trace
    if request.column.strip().lower() in ("rss", "rssi") and trace.rss_db is not None:
        return replace(trace, values=trace.rss_db[:, None])
    raise InputError(
        f"{path} is a CSI log ({trace.source}) and has no column {request.column!r}; drop {request.option}"
    )
