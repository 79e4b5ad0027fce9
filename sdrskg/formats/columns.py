"""Telling a table's measurements from its probe numbers, its times and the rest."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdrskg.errors import InputError
from sdrskg.formats.table import Column, Table
from sdrskg.formats.trace import SIDES, Request, Trace, listing

_NUMBER_NAME = re.compile(
    r"((probe|packet|pkt|frame|sample|row|seq|sequence) ?)?(number|num|no|nr|id|index|idx|count|counter|cnt)?s?"
    r"|#|n|unnamed 0"
)
_TIME_NAME = re.compile(
    r"((local|real|unix|utc|rx|elapsed) ?)?(time|timestamp|time stamp|datetime|date|epoch|elapsed|ts|t|seconds|millis"
    r"|micros|zeit)s?( (s|sec|ms|us|µs|ns|low|utc))?"
)
_PARTS = {"re": "im", "real": "imag", "i": "q"}
_FEWEST_TO_JUDGE = 16
_STEADY_SHARE = 0.95


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+|#", name.casefold())


def role_by_name(name: str) -> str | None:
    """ "number", "time" or None."""
    plain = " ".join(word for word in words(name) if word not in SIDES)
    if plain and _NUMBER_NAME.fullmatch(plain):
        return "number"
    return "time" if _TIME_NAME.fullmatch(plain) else None


def runs_one_way(values: NDArray[Any]) -> bool:
    """Counters and clocks do, apart from overflows and repeats. A fading channel does not."""
    if values.dtype.kind == "c":
        return False
    steps = np.diff(values[np.isfinite(values)])
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return rises + falls >= _FEWEST_TO_JUDGE and max(rises, falls) >= _STEADY_SHARE * (rises + falls)


def table_trace(table: Table, shown: object, source: str, request: Request) -> Trace:
    columns = [
        replace(column, name=column.name or f"column {index}") for index, column in enumerate(table.columns, start=1)
    ]
    filled = [column for column in columns if np.isfinite(column.values).any()]
    roles = _roles(filled)
    warnings = list(table.warnings)
    if request.column:
        chosen = _named(columns, request.column, shown, request.option)
        if suspects := [column.name for column in chosen if id(column) in roles]:
            warnings.append(f"{shown}: {listing(suspects)} looks like an index or a time, not like a measurement")
    else:
        chosen = _guess([column for column in filled if id(column) not in roles], shown, request, warnings)
        unnamed = [column.name for column in filled if id(column) in roles and not role_by_name(column.name)]
        if unnamed:
            warnings.append(f"{shown}: {listing(unnamed)} only runs one way, so it was taken for an index or a time")
    for column in chosen:
        if column.problem:
            raise InputError(f"{column.problem}; mend it, or leave the cell empty")

    def counter(role: str) -> NDArray[np.float64] | None:
        others = set(SIDES) - {request.side}
        found = [
            c for c in filled if roles.get(id(c)) == role and not (request.shares_file and others & {*words(c.name)})
        ]
        return max((column.values.real for column in found), key=lambda values: len(np.unique(values)), default=None)

    if table.has_header or request.column:
        source += f", {listing([column.name for column in chosen], most=2)}"
    return Trace(_stack(chosen), source, counter("number"), counter("time"), warnings=tuple(warnings))


def _roles(columns: Sequence[Column]) -> dict[int, str]:
    """The role of each column that is no measurement, by the column's identity."""
    roles = {id(c): role for c in columns if (role := "time" if c.is_clock else role_by_name(c.name))}
    steady = [column for column in columns if id(column) not in roles and runs_one_way(column.values)]
    # If many do, they are subcarriers of a channel that drifts.
    for column in steady if len(steady) <= 3 else []:
        steps = np.abs(np.diff(column.values[np.isfinite(column.values)]))
        roles[id(column)] = "number" if np.median(steps) == 1 and not np.any(steps % 1) else "time"
    return roles


def _named(columns: Sequence[Column], wanted: str, shown: object, option: str) -> list[Column]:
    """By a name in any case, a pattern, the start of numbered names, a position from 1, or a list of those."""
    plain = " ".join(wanted.casefold().split())
    for matches in (
        lambda name: name == wanted,
        lambda name: name.casefold() == plain,
        lambda name: words(name) == words(wanted),
    ):
        found = [column for column in columns if matches(column.name)]
        if len(found) > 1:
            raise InputError(f"{shown} has {len(found)} columns named {wanted!r}; rename one, or give its position")
        if found:
            return found
    if plain.isdecimal() and len(plain) < 9 and 1 <= int(plain) <= len(columns):
        return [columns[int(plain) - 1]]
    if "," in wanted:
        return [column for part in wanted.split(",") for column in _named(columns, part.strip(), shown, option)]
    found = [c for c in columns if fnmatchcase(c.name.casefold(), plain) or _stem(c.name) == words(wanted)]
    if not found:
        names = listing([column.name for column in columns])
        raise InputError(f"{shown} has no column {wanted!r}; give {option} a position from 1, or one of {names}")
    return found


def _stem(name: str) -> list[str]:
    return [word for word in words(name) if not word.isdecimal() and word not in (*_PARTS, *_PARTS.values())]


def _guess(columns: list[Column], shown: object, request: Request, warnings: list[str]) -> list[Column]:
    if not columns:
        raise InputError(f"{shown} holds no measurements, only text, an index or times; name one with {request.option}")
    if any(set(words(column.name)) & (set(SIDES) - {request.side}) for column in columns) and request.shares_file:
        columns = [column for column in columns if request.side in words(column.name)] or columns
    chosen = _measurements(columns)
    if request.shares_file and not all(request.side in words(column.name) for column in chosen):
        if len(chosen) != 2 or request.side == "eve":
            names = listing([column.name for column in columns])
            raise InputError(f"{shown} is given for two sides; pick from {names} with {request.option}")
        chosen = [chosen[SIDES.index(request.side)]]
        warnings.append(f"{shown}: {chosen[0].name!r} was taken for {request.side.title()}; {request.option} sets it")
    elif left_out := [column.name for column in columns if not any(column is other for other in chosen)]:
        warnings.append(f"{shown}: {listing(left_out)} left out, as no measurement; {request.option} picks others")
    elif len({tuple(_stem(column.name)) for column in chosen}) > 1:
        names = listing([column.name for column in chosen])
        warnings.append(f"{shown}: all of {names} were taken for measurements; {request.option} picks some")
    return chosen


def _measurements(columns: list[Column]) -> list[Column]:
    """Numbered columns, which are subcarriers; or else signal strengths; or else everything."""
    families = Counter(tuple(_stem(column.name)) for column in columns)
    kept = [stem for stem in families if not {"phase", "angle"} & {*stem}] or list(families)
    stem = max(kept, key=families.__getitem__)
    if families[stem] > 2:
        return [column for column in columns if tuple(_stem(column.name)) == stem]
    return [column for column in columns if re.search("rss|dbm", column.name.casefold())] or columns


def _stack(columns: Sequence[Column]) -> NDArray[Any]:
    """Side by side, with real and imaginary parts joined if every column has its partner."""
    numbers = [re.findall(r"-?\d{1,12}", column.name) for column in columns]
    if all(len(found) == 1 for found in numbers) and len({tuple(_stem(column.name)) for column in columns}) == 1:
        # Neighbouring subcarriers belong side by side, also where a program has sorted sc10 before sc2.
        columns = [columns[index] for index in np.argsort([int(found[0]) for found in numbers], kind="stable")]
    by_words = {tuple(words(column.name)): column.values for column in columns}
    partners = {name: tuple(_PARTS.get(word, word) for word in name) for name in by_words}
    pairs = [(name, partner) for name, partner in partners.items() if partner != name and partner in by_words]
    if 2 * len(pairs) == len(columns):
        return np.column_stack([by_words[real] + 1j * by_words[imaginary] for real, imaginary in pairs])
    return np.column_stack([column.values for column in columns])
