"""Text files as people save them: any byte-order mark, UTF-16, a legacy code page, any line ending."""

import codecs
import re
from pathlib import Path

from sdrskg.errors import InputError
from sdrskg.formats.limits import checked_size

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFF_BYTES = 4096
_CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")  # not the escape character: terminal logs are coloured
_MOST_CONTROLS = 0.02
_END_PADDING = "\x00\x1a"  # left by a logger that lost power, and by DOS


def read_text(path: Path | str, limit_bytes: int) -> str:
    """The file's text, with "\\n" line endings and no byte-order mark. A binary or empty file is refused."""
    path = Path(path)
    checked_size(path, limit_bytes)
    text = decode_text(path.read_bytes())
    if text is None:
        raise InputError(f"{path} is not a text file; check the path, or save it as plain text in UTF-8")
    return text


def decode_text(raw: bytes) -> str | None:
    """What `read_text` makes of `raw`, or None if it is binary."""
    if encoding := _wide_encoding(raw[:_SNIFF_BYTES]):
        text = raw.decode(encoding, errors="replace")
    else:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            # Code pages cannot be told apart, but they agree on digits and signs. This one is the commonest.
            text = raw.decode("cp1252", errors="replace")
    text = text.rstrip(_END_PADDING)
    head = text[:_SNIFF_BYTES]
    if (raw and not text and not encoding) or len(_CONTROLS.findall(head)) > _MOST_CONTROLS * len(head):
        return None
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero high byte of nearly every character.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
