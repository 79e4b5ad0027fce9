"""CSV as people save it: any separator, decimal commas, titles, comments, blank rows and totals."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdrskg.errors import InputError
from sdrskg.formats.cells import parse_number, parse_time
from sdrskg.formats.dialect import SEPARATORS, Dialect, find_dialect
from sdrskg.formats.trace import MOST_COLUMNS, check_values

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**18
_LONGEST_LINE = 2**20
_MOST_PREAMBLE_LINES = 200
_MOST_FOOTER_LINES = 8
_BLOCK_VALUES = 2**16
_LINE = re.compile(r"[^\n]+")
_BLANK = re.compile(r"[\s,;|]*|[\s,;|\"]*[,;][\s,;|\"]*|[\s|:+]*[-=_]{3}[-=_\s|:+,;]*")
_COMMENT_MARKS = ("#", "%", "//")
_LONE_DECIMAL = re.compile(r"\s*-?\d+(,\d+)?\s*")

Line = tuple[int, str]


@dataclass(frozen=True)
class Column:
    """`problem` describes the first cell that held no value, which became NaN. `is_clock` marks dates and times."""

    name: str
    values: NDArray[Any] = field(repr=False)
    problem: str | None = None
    is_clock: bool = False


@dataclass(frozen=True)
class Table:
    columns: tuple[Column, ...]
    has_header: bool
    warnings: tuple[str, ...] = ()


def parse_table(text: str, shown: object, several_columns: bool = False) -> Table:
    """Every column of the table in `text`. One of words comes out as all NaN.

    `several_columns` settles that "4,5" is two numbers, where nothing else does.
    """
    lines, comment = _content_lines(text, shown)
    sample = _sample(lines)
    dialect = find_dialect(sample)
    first = _first_data_line(lines, dialect) if dialect else None
    if dialect is None or first is None:
        raise InputError(f"{shown} holds no table of numbers; give one with a row for each probe, or a CSI tool's log")
    headers = [line for _, line in (lines[:first] or comment)[-3:] if dialect.names(line)]
    header = next((line for line in reversed(headers) if not dialect.is_units(line)), headers[-1] if headers else None)
    if dialect.separator == "," and dialect.width == 2 and not header and not several_columns:
        title = (lines[:first] or comment)[-1:]
        if title and all(_LONE_DECIMAL.fullmatch(line) for line in sample[first or 1 :]):
            header, dialect = title[0][1], Dialect(";", ",", 1, (0,), dialect.has_counts)
        else:
            _refuse_lone_decimals(sample, shown)
    names = dialect.names(header) if header else [""] * dialect.width
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{shown} has more than {MOST_COLUMNS:,} columns, which is the limit; put one probe a row")

    last = len(lines)
    while last > max(first + 1, len(lines) - _MOST_FOOTER_LINES) and not dialect.is_data(lines[last - 1][1]):
        last -= 1
    warnings = [
        f"{shown}: from line {number} on is no whole row of data, and was left out" for number, _ in lines[last:]
    ]
    data = [line for line in lines[first:last] if line[1] != header]  # files that were joined repeat it
    check_values(len(data) * len(names), shown)
    return Table(_Reader(shown, dialect, names).read(data), bool(header), tuple(warnings[:1]))


def _content_lines(text: str, shown: object) -> tuple[list[Line], list[Line]]:
    """The lines that are neither blank nor comments, and the comment just before them: NumPy's header is one."""
    lines: list[Line] = []
    comment: list[Line] = []
    number, position = 1, 0
    for match in _LINE.finditer(text):
        number += text.count("\n", position, match.start())
        position, line = match.end(), match[0]
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"line {number} of {shown} has more than {_LONGEST_LINE:,} characters; put one probe a row"
            )
        bare = line.lstrip(' \t"')
        if bare.startswith(_COMMENT_MARKS) and not bare.upper().startswith(("#N/A", "#DIV", "#VALUE", "#REF", "#NUM")):
            if not lines:
                comment = [(number, line if bare[1:2] in SEPARATORS[:-1] else line.lstrip(" #%/"))]
        elif line[0].isdigit() or not (_BLANK.fullmatch(line) or bare.lower().startswith("sep=")):
            lines.append((number, line))
    return lines, comment


def _sample(lines: Sequence[Line]) -> list[str]:
    """Lines from all over the file, so that no title or calm stretch decides how it is read."""
    longest = max((len(line) for _, line in lines), default=1)
    count = min(_SAMPLE_LINES, max(_SAMPLE_CHARACTERS // longest, 5))
    return [line for _, line in lines[:: max(len(lines) // count, 1)]]


def _first_data_line(lines: Sequence[Line], dialect: Dialect) -> int | None:
    top = [line for _, line in lines[:_MOST_PREAMBLE_LINES]]
    first = next((index for index, line in enumerate(top) if dialect.is_data(line)), None)
    if first is None:
        return None
    if first + 1 < len(top) and dialect.is_numbered_header(top[first], top[first + 1]):
        return first + 1
    # Rows with a bad or missing cell that come right after the header are data, and must not pass for a header.
    start = first
    while start > 0 and _is_partly_numbers(top[start - 1], dialect):
        start -= 1
    return start if start > 0 and dialect.names(top[start - 1]) and _is_all_words(top[start - 1], dialect) else first


def _is_partly_numbers(line: str, dialect: Dialect) -> bool:
    row = dialect.split(line)
    return not dialect.is_units(line) and dialect.count_words(row) < sum(index < len(row) for index in dialect.numeric)


def _is_all_words(line: str, dialect: Dialect) -> bool:
    return dialect.count_words(dialect.split(line)) >= max(len(dialect.numeric) - 1, min(len(dialect.numeric), 2))


def _refuse_lone_decimals(sample: Sequence[str], shown: object) -> None:
    """One column with decimal commas looks like two. Taking the decimals for measurements would be silent nonsense."""
    rows = [line.strip().split(",") for line in sample if _LONE_DECIMAL.fullmatch(line)]
    wholes = [int(row[0][:20]) for row in rows]
    counts_up = len(set(wholes)) == len(wholes) and wholes == sorted(wholes)
    if len(rows) >= len(sample) - 1 and not counts_up:
        raise InputError(
            f"{shown} is ambiguous: {sample[-1].strip()[:40]!r} can be one number with a decimal comma, or two; "
            "add a header line with a name for each column"
        )


class _Reader:
    """Turns rows into columns, a block at a time, in one call to NumPy where the block is plain numbers."""

    def __init__(self, shown: object, dialect: Dialect, names: Sequence[str]) -> None:
        self._shown, self._dialect, self._names = shown, dialect, names
        self._problems: dict[int, str] = {}
        self._clocks: set[int] = set()

    def read(self, lines: Sequence[Line]) -> tuple[Column, ...]:
        blocks = [self._parse(block) for block in self._blocks(lines)]
        return tuple(
            Column(name, np.concatenate(parts), self._problems.get(index), index in self._clocks)
            for index, (name, *parts) in enumerate(zip(self._names, *blocks, strict=True))
        )

    def _blocks(self, lines: Sequence[Line]) -> Iterator[list[Line]]:
        remaining = iter(lines)
        while block := list(islice(remaining, max(_BLOCK_VALUES // len(self._names), 64))):
            yield block

    def _parse(self, block: Sequence[Line]) -> list[NDArray[Any]]:
        rows = [self._cells(number, line) for number, line in block]
        columns = []
        for index, cells in enumerate(zip(*rows, strict=True)):
            try:
                if self._dialect.mark == "," and "." in "".join(cells):
                    raise ValueError("a point may group thousands")
                columns.append(np.array(cells, np.float64))
            except ValueError:
                columns.append(np.array([self._value(index, *pair) for pair in zip(block, cells, strict=True)]))
        return columns

    def _cells(self, number: int, line: str) -> list[str]:
        cells, width = self._dialect.split(line), len(self._names)
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"line {number} of {self._shown} has {len(cells)} cells and the table has {width}; mend the line or, "
                "if the numbers have decimal commas, save with semicolons"
            )
        if len(cells) < width and self._dialect.separator == " ":
            raise InputError(f"line {number} of {self._shown} lacks a value; write NaN in its place")
        return cells[:width] + [""] * (width - len(cells))

    def _value(self, index: int, line: Line, cell: str) -> complex:
        value = parse_number(cell, self._dialect.mark)
        if value is None and (value := parse_time(cell)) is not None:
            self._clocks.add(index)
        if value is not None:
            return value
        if index not in self._problems:
            ambiguous = parse_number(cell, ".") is not None
            cause = "whose comma may mark decimals or thousands" if ambiguous else "which is not a number"
            self._problems[index] = f"line {line[0]} of {self._shown} has {cell.strip()[:40]!r}, {cause}"
        return math.nan
