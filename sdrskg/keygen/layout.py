"""The public recipe that turns snapshots into bits: which components, how fine, and where in the trace."""

import math
from dataclasses import dataclass

import numpy as np

from sdrskg.errors import InputError, MalformedError
from sdrskg.keygen import wire
from sdrskg.keygen.quantisers import MAX_DEPTH, Quantiser

SEGMENT_SNAPSHOTS = 32
SEGMENT_BITS = 4
FULL_SEGMENT = 2**SEGMENT_BITS - 1
_STEPS_PER_OCTAVE = 8
_COARSEST_OCTAVE = 4


@dataclass(frozen=True, eq=False)
class Layout:
    components: np.ndarray  # one Boolean for each of the basis
    mismatch_codes: np.ndarray  # one byte for each chosen component
    segments: np.ndarray  # for each run of snapshots, how many fifteenths of the chosen components it uses

    def to_bytes(self) -> bytes:
        partial = bool((self.segments != FULL_SEGMENT).any())
        nibbles = np.unpackbits(self.segments.astype(np.uint8)[:, None], axis=1)[:, -SEGMENT_BITS:]
        return (
            wire.selection(np.append(self.components, partial))
            + self.mismatch_codes.astype(np.uint8).tobytes()
            + (np.packbits(nibbles).tobytes() if partial else b"")
        )

    @classmethod
    def read(cls, reader: wire.Reader, components: int, snapshots: int) -> "Layout":
        flags = reader.selection(components + 1)
        codes = np.frombuffer(reader.take(int(flags[:-1].sum())), np.uint8)
        segments = np.full(segment_count(snapshots), FULL_SEGMENT)
        if flags[-1]:
            nibbles = reader.bits(SEGMENT_BITS * len(segments)).reshape(-1, SEGMENT_BITS)
            segments = nibbles @ (1 << np.arange(SEGMENT_BITS)[::-1])
        if not len(codes) or not segments.any():
            raise MalformedError("a key agreement message selects no measurement")
        return cls(flags[:-1], codes, segments)

    def used(self, snapshots: int) -> np.ndarray:
        """Snapshots x chosen components: which values are quantised."""
        chosen = len(self.mismatch_codes)
        counts = np.repeat(segment_width(self.segments, chosen), SEGMENT_SNAPSHOTS)[:snapshots]
        return np.arange(chosen) < counts[:, None]


def segment_count(snapshots: int) -> int:
    return -(-snapshots // SEGMENT_SNAPSHOTS)


def segment_width(fifteenths: np.ndarray, chosen: int) -> np.ndarray:
    return -(-fifteenths * chosen // FULL_SEGMENT)


def _unit(disclosed: np.ndarray) -> float:
    return math.sqrt(np.mean(disclosed**2)) * 2**_COARSEST_OCTAVE or 1.0


def encode_mismatch(deviation: np.ndarray, disclosed: np.ndarray) -> np.ndarray:
    octaves = np.log2(_unit(disclosed) / np.maximum(deviation, 1e-300))
    return np.clip(np.rint(_STEPS_PER_OCTAVE * octaves), 0, 255).astype(np.uint8)


class Grid:
    """The cells of every chosen component. Both sides derive them from the layout and Bob's disclosed probes."""

    def __init__(self, layout: Layout, disclosed: np.ndarray, quantiser: Quantiser) -> None:
        self._components = layout.components
        self._centre = disclosed[:, layout.components].mean(axis=0)
        self._mismatch = _unit(disclosed) * 2.0 ** (layout.mismatch_codes / -_STEPS_PER_OCTAVE)
        spread = np.maximum(self.scaled(disclosed).std(axis=0, ddof=1), 1)
        spreads, self._table = np.unique(2 ** (np.rint(4 * np.log2(spread)) / 4), return_inverse=True)
        tables = [_checked(quantiser.cells(float(spread))) for spread in spreads]
        sizes = np.array([len(table) for table in tables])
        self._lows = [table[:, 0] for table in tables]
        self._cells = np.concatenate(tables)
        self._first = (np.cumsum(sizes) - sizes)[self._table]
        self.depth = np.log2(sizes).astype(int)[self._table]
        self.has_gaps = any(
            (np.append(table[:, 0], np.inf) > np.append(-np.inf, table[:, 1])).any() for table in tables
        )

    def scaled(self, series: np.ndarray) -> np.ndarray:
        """The chosen components, centred, in units of their mismatch."""
        return (series[:, self._components] - self._centre) / self._mismatch

    def locate(self, values: np.ndarray, component: np.ndarray) -> np.ndarray:
        """The last cell that starts at or below each value, or the first."""
        cells, table = np.zeros(len(values), np.int64), self._table[component]
        for index, lows in enumerate(self._lows):
            here = table == index
            cells[here] = np.searchsorted(lows, values[here], side="right") - 1
        return np.maximum(cells, 0)

    def bounds(self, cells: np.ndarray, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self._first[component] + cells
        return self._cells[rows, 0], self._cells[rows, 1]


def _checked(cells: np.ndarray) -> np.ndarray:
    cells = np.asarray(cells, float)
    sizes = [(2**depth, 2) for depth in range(1, MAX_DEPTH + 1)]
    if cells.shape not in sizes or not ((cells[:, 0] < cells[:, 1]).all() and (cells[:-1, 1] <= cells[1:, 0]).all()):
        raise InputError(
            f"a quantiser must give 2, 4 ... {2**MAX_DEPTH} rising rows of (low, high) that do not overlap"
        )
    return cells


def plane_of(cells: np.ndarray, depth: np.ndarray, plane: int) -> np.ndarray:
    """Bit `plane` of each cell number that has one."""
    return (cells[depth > plane] >> plane & 1).astype(np.uint8)


def bits_of(cells: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """All planes, lowest first."""
    return np.concatenate([plane_of(cells, depth, plane) for plane in range(depth.max(initial=1))])
