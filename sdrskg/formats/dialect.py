"""Working out how a table is written: its separator, its decimal mark, and which lines are rows of data."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from sdrskg.formats.cells import decimal_mark, parse_number, parse_time

# The first that fits wins: "1,5;2,5" splits into numbers at commas too.
SEPARATORS = ("\t", ";", "|", ",", " ")
_CELLS_TO_JUDGE = 50
_WIDE = 12
_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|min|max|count)\b", re.I)
_UNIT = re.compile(r"[\[(]?(dbm?|[mu]?s|-|)[\])]?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    separator: str
    mark: str | None
    width: int
    numeric: tuple[int, ...]  # the columns that mostly hold numbers or times
    has_counts: bool  # whether cells like "0" or "7" are usual

    def split(self, line: str) -> list[str]:
        return _split(line, self.separator)

    def count_words(self, row: Sequence[str]) -> int:
        """The cells that have text where the data has numbers."""
        return sum(not _is_value(row[index], self.mark) for index in self.numeric if index < len(row))

    def is_data(self, line: str) -> bool:
        row = self.split(line)
        return len(row) >= self.width and not self.count_words(row) and not _SUMMARY.match(line)

    def is_numbered_header(self, line: str, following: str) -> bool:
        """Columns can be named by numbers: 0, 1, 2 by pandas, or subcarriers and frequencies by people."""
        row = [cell.strip() for cell in self.split(line)]
        named = row[1:] if row and not row[0] else row
        if named == [str(index) for index in range(len(named))]:
            return len(row) > 2 or len(named) < len(row) or not self.has_counts
        return len(named) >= _WIDE and self._rises(named) and not self._rises(self.split(following)[1:])

    def names(self, line: str) -> list[str]:
        """A name for each column, or none if the line is a title or a row of units."""
        if self.width == 1:
            cells = [line.strip(' \t"')]
        else:
            spaced = re.split(r"\s{2,}", line.strip()) if self.separator == " " else []
            cells = spaced if len(spaced) == self.width else self.split(line)
        names = [" ".join(cell.split()) for cell in cells]
        if self.separator == " " and len(names) > self.width:
            return []
        if len(names) == self.width - 1 and len(names) > 1:
            # Either each row ends in a separator, or it begins with a row name, as R writes them.
            return [*names, ""] if self.width - 1 not in self.numeric else ["", *names]
        return names if len(names) >= self.width else []

    def is_units(self, line: str) -> bool:
        return all(_UNIT.fullmatch(cell.strip()) for cell in self.split(line))

    def _rises(self, row: Sequence[str]) -> bool:
        values = [parse_number(cell, self.mark or ".") for cell in row]
        return all(isinstance(a, float) and isinstance(b, float) and a < b for a, b in pairwise(values))


def find_dialect(sample: Sequence[str]) -> Dialect | None:
    """None if the lines are no table of numbers."""
    separator = next((separator for separator in SEPARATORS if _fits(sample, separator)), "\t")
    rows = [_split(line, separator) for line in sample]
    mark = decimal_mark(cell for row in rows for cell in row) or ("," if separator == ";" else None)
    rows = [row for row in rows if _has_number(row)]
    if len(rows) < max(len(sample) / 4, 1):
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    numeric = tuple(index for index, cells in enumerate(columns) if _mostly_values(cells, mark))
    if not numeric or (separator == " " and 3 * len(numeric) < width):
        return None
    has_counts = sum(any(cell.strip().isdecimal() for cell in row) for row in rows) > 1
    return Dialect(separator, mark, width, numeric, has_counts)


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        try:
            line = " ".join(line.split()) if separator == " " else line
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if separator == " " else line.split(separator)


def _fits(sample: Sequence[str], separator: str) -> bool:
    """Whether `separator` splits most lines that have numbers, and leaves numbers among the pieces."""
    rows = [row for line in sample if _has_number(row := _split(line, separator))]
    if separator == " " and 2 * sum(_has_number([line]) for line in sample) > len(sample):
        return False  # "-94 dBm" is one value
    return 2 * sum(len(row) > 1 for row in rows) > len(rows) >= len(sample) / 4


def _has_number(row: Sequence[str]) -> bool:
    values = (parse_number(cell, ".") for cell in row[:_CELLS_TO_JUDGE])
    return any(value is not None and value == value for value in values)


def _is_value(cell: str, mark: str | None) -> bool:
    return parse_number(cell, mark or ".") is not None or parse_time(cell) is not None


def _mostly_values(cells: Sequence[str], mark: str | None) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    filled = filled[:: max(len(filled) // _CELLS_TO_JUDGE, 1)]
    return 2 * sum(_is_value(cell, mark) for cell in filled) > len(filled)
