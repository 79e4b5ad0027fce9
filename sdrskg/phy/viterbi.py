"""Soft Viterbi decoding of the K = 7 code with generators 133 and 171 (octal).

The 64 path metrics are one vector of int16 that never leaves the registers. Numba has no such type, so a trellis step
is written in LLVM's portable vector operations, which compile to whatever the processor has.

A state is the last six input bits, the newest lowest. States j and j + 32 both lead to 2j and 2j + 1, and the four
branches of that butterfly have one metric, up to its sign.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from sdrskg.jit import kernel
from sdrskg.phy.grid import SLOTS
from sdrskg.phy.layout import TAIL_BITS, Wiring

GENERATORS = (0b1101101, 0b1001111)  # 133 and 171, with the newest bit lowest

# Metrics spread over at most 24 soft values and grow by 2 a step, so these keep them within int16.
SOFT_LIMIT = 500
_REBASE_STEPS = 16
_UNREACHED = -24 * SOFT_LIMIT

_STATES = 64
_HALF = _STATES // 2
_INT16, _INT32, _INT64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)


class _MetricsType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="PathMetrics")


@register_model(_MetricsType)
class _MetricsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_INT16, _STATES))


_METRICS = _MetricsType()


def _vector(element: Any, values: Iterable[int]) -> Any:
    listed = list(values)
    return ir.Constant(ir.VectorType(element, len(listed)), listed)


def _pick(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _vector(_INT32, lanes))


@intrinsic
def _start(typing_context: Any) -> Any:
    """The encoder starts in state 0."""
    return _METRICS(), lambda *_: _vector(_INT16, [0] + [_UNREACHED] * (_STATES - 1))


@intrinsic
def _rebase(typing_context: Any, metrics: Any) -> Any:
    """Subtract the metric of state 0 from all."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0], _pick(builder, arguments[0], [0] * _STATES))

    return _METRICS(_METRICS), build


@intrinsic
def _step(typing_context: Any, metrics: Any, soft_a: Any, soft_b: Any) -> Any:
    """Add, compare, select. Bit j of the choices is set if 2j came from j + 32, and bit 32 + j if 2j + 1 did."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, *soft = arguments
        branch = _vector(_INT16, [0] * _HALF)
        for value, generator in zip(soft, GENERATORS, strict=True):
            everywhere = _pick(builder, builder.insert_element(_vector(_INT16, [0]), value, _INT32(0)), [0] * _HALF)
            signs = _vector(_INT16, (1 if (2 * j & generator).bit_count() & 1 else -1 for j in range(_HALF)))
            branch = builder.add(branch, builder.mul(everywhere, signs))
        low, high = _pick(builder, old, range(_HALF)), _pick(builder, old, range(_HALF, _STATES))

        def survivor(from_low: Any, from_high: Any) -> tuple[Any, Any]:
            high_wins = builder.icmp_signed(">", from_high, from_low)
            return builder.select(high_wins, from_high, from_low), builder.zext(
                builder.bitcast(high_wins, _INT32), _INT64
            )

        even, even_choices = survivor(builder.add(low, branch), builder.sub(high, branch))
        odd, odd_choices = survivor(builder.sub(low, branch), builder.add(high, branch))
        new = builder.shuffle_vector(even, odd, _vector(_INT32, (s // 2 + s % 2 * _HALF for s in range(_STATES))))
        choices = builder.or_(even_choices, builder.shl(odd_choices, _INT64(_HALF)))
        return context.make_tuple(builder, signature.return_type, (new, choices))

    return types.Tuple((_METRICS, types.int64))(_METRICS, types.int16, types.int16), build


@kernel
def _search(
    soft: np.ndarray, slots: np.ndarray, stride: int, steps: int, choices: np.ndarray, decoded: np.ndarray
) -> None:
    metrics = _start()
    period = len(slots) // 2
    for first in range(0, steps, period):
        planes, chosen = soft[first // period * stride :], choices[first : min(first + period, steps)]
        for run in range(0, len(chosen), _REBASE_STEPS):
            metrics = _rebase(metrics)
            for step in range(run, min(run + _REBASE_STEPS, len(chosen))):
                soft_a, soft_b = planes[slots[np.uint64(2 * step)]], planes[slots[np.uint64(2 * step + 1)]]
                metrics, chosen[np.uint64(step)] = _step(metrics, soft_a, soft_b)
    for step in range(steps, len(choices)):  # stay in state 0 up to a whole byte
        choices[step] = 0

    # The tail ends in state 0. Walking back, the choice at each step is the bit that was sent six steps earlier.
    # `place` is the state's bit among the choices: the state, rotated right by one.
    place = 0
    for index in range(len(decoded) - 1, -1, -1):
        byte = 0
        for position in range(7, -1, -1):
            bit = choices[np.uint64(8 * index + position + TAIL_BITS)] >> place & 1
            place = (place & 1) << 5 | (place & 31) >> 1 | bit << 4
            byte = byte << 1 | bit
        decoded[np.uint64(index)] = byte


def decode(soft: np.ndarray, wiring: Wiring, bit_count: int) -> np.ndarray:
    """The likeliest `bit_count` bits before the tail, as bytes with the first bit lowest.

    `soft` holds the bit planes of enough symbols, flat, as int16 within SOFT_LIMIT. Positive means 1.
    """
    decoded = np.empty((bit_count + 7) // 8, np.uint8)
    choices = np.empty(8 * len(decoded) + TAIL_BITS, np.int64)
    _search(soft, wiring.slots, wiring.period * SLOTS, bit_count + TAIL_BITS, choices, decoded)
    return decoded
