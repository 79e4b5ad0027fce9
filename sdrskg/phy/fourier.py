"""Samples to spectra: cut each symbol's window, remove DC and the carrier offset, and transform.

NumPy's FFT took a sixth of the receiver's time, between its cost for each call and its narrow vectors. This one is
Pease's radix 2, whose six stages all pair n with n + 32, written in LLVM's portable vector operations.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sdrskg.jit import kernel
from sdrskg.phy.grid import BINS, BIT_REVERSED, SYMBOL

_HALF = BINS // 2
_STAGES = 6
_SPIKE = 1e3  # after the gain this is far above any signal; clipped there, nothing later overflows


def _constant(element: Any, values: np.ndarray) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), values.tolist())


@intrinsic
def _fft_row(typing_context: Any, rows: Any, row: Any) -> Any:
    """Transform one row of a contiguous n x 64 array of complex64, in place."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pick(lanes: np.ndarray, first: Any, second: Any = None) -> Any:
            return builder.shuffle_vector(first, second or first, _constant(ir.IntType(32), lanes))

        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        whole_row = ir.VectorType(ir.FloatType(), 2 * BINS)
        address = builder.gep(builder.bitcast(data, whole_row.as_pointer()), [arguments[1]])
        pairs = builder.load(address, align=4)
        real, imag = (pick(np.arange(part, 2 * BINS, 2), pairs) for part in range(2))

        n = np.arange(_HALF)
        zipped = np.column_stack([n, n + _HALF]).ravel()
        for stage in range(_STAGES):
            twiddles = np.exp(-2j * np.pi / BINS * (n >> stage << stage))
            cosine, sine = (_constant(ir.FloatType(), part) for part in (twiddles.real, twiddles.imag))
            halves = [(pick(n, part), pick(n + _HALF, part)) for part in (real, imag)]
            sum_i, sum_q = (builder.fadd(*pair) for pair in halves)
            gap_i, gap_q = (builder.fsub(*pair) for pair in halves)
            real = pick(zipped, sum_i, builder.fsub(builder.fmul(gap_i, cosine), builder.fmul(gap_q, sine)))
            imag = pick(zipped, sum_q, builder.fadd(builder.fmul(gap_i, sine), builder.fmul(gap_q, cosine)))
        builder.store(pick(np.column_stack([BIT_REVERSED, BIT_REVERSED + BINS]).ravel(), real, imag), address, align=4)

    return types.none(types.Array(types.complex64, 2, "C"), types.int64), build


@kernel(fastmath={"contract", "nnan", "nsz"})
def transform(samples: np.ndarray, first: int, dc: complex, gain: float, offset: float, spectra: np.ndarray) -> None:
    """Fill `spectra` from windows that open at `first` and every 80 samples after it.

    Each is FFT((window - dc) gain exp(-j offset n)). The carrier's turn from one window to the next is left in.
    """
    ramp = np.empty(2 * BINS, np.float32)
    phasor, turn = complex(gain), complex(math.cos(offset), -math.sin(offset))
    for n in range(BINS):
        ramp[n], ramp[BINS + n] = phasor.real, phasor.imag
        phasor *= turn
    dc_i, dc_q, limit = np.float32(dc.real), np.float32(dc.imag), np.float32(min(_SPIKE / gain, 1e38))
    for symbol in range(len(spectra)):
        for n in range(BINS):
            sample = samples[np.uint64(first + symbol * SYMBOL + n)]
            real, imag = min(max(sample.real - dc_i, -limit), limit), min(max(sample.imag - dc_q, -limit), limit)
            spectra[symbol, n] = complex(real * ramp[n] - imag * ramp[BINS + n], real * ramp[BINS + n] + imag * ramp[n])
    for symbol in range(len(spectra)):
        _fft_row(spectra, symbol)
