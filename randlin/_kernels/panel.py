"""Sparse loops on eight vectors at once. Line ``i`` of a panel holds entry ``i`` of each vector.

Everything is in double precision. Numba will not vectorise a loop of eight over arrays that may
overlap, so the one operation on lines is written for LLVM directly.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from randlin._kernels._compile import in_llvm, kernel
from randlin._typing import Array

_WIDTH = 8
_LINE = ir.VectorType(ir.DoubleType(), _WIDTH)
_PANEL = types.float64[::1]


def _plain_blend(b: float, y: Array, i: int, a: float, x: Array, j: int) -> None:
    lines = y.reshape(-1, _WIDTH)
    lines[i] = b * lines[i] + a * x.reshape(-1, _WIDTH)[j]


@in_llvm(_plain_blend)
def _blend(context: Any, b: Any, y: Any, i: Any, a: Any, x: Any, j: Any) -> Any:
    """Set line ``i`` of y to ``b`` times itself plus ``a`` times line ``j`` of x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def term(factor: Any, array: Any, line: Any) -> tuple[Any, Any]:
            data = context.make_array(_PANEL)(context, builder, array).data
            first = builder.gep(data, [builder.mul(line, line.type(_WIDTH))])
            address = builder.bitcast(first, _LINE.as_pointer())
            factors = _LINE(None)
            for lane in range(_WIDTH):
                factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
            return address, builder.fmul(factors, builder.load(address, align=8))

        (target, old), (_, new) = term(*arguments[:3]), term(*arguments[3:])
        builder.store(builder.fadd(old, new), target, align=8)

    return types.void(*(types.float64, _PANEL, types.uint64) * 2), generate


@kernel
def multiply(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> float:
    """Set ``out = A x`` and return the trace of ``x^T A x``."""
    width, curvature = np.uint64(_WIDTH), 0.0
    for i in range(np.uint64(indptr.size - 1)):
        for lane in range(width):
            out[i * width + lane] = 0.0
        k, end = np.uint64(indptr[i]), indptr[i + np.uint64(1)]
        while k < end:
            _blend(1.0, out, i, data[k], x, indices[k])
            k += np.uint64(1)
        for lane in range(width):
            curvature += x[i * width + lane] * out[i * width + lane]
    return curvature


@kernel
def solve(
    pivots: Array, inverse_pivots: Array, starts: Array, rows: Array, values: Array, z: Array
) -> float:
    """Do what `triangular.solve` does, in place, with `rows` in the numbering of `z`."""
    one, n, k = np.uint64(1), np.uint64(pivots.size), np.uint64(0)
    width, rho = np.uint64(_WIDTH), 0.0
    for j in range(n):
        pivot, end = pivots[j], starts[j + one]
        while k < end:
            _blend(1.0, z, rows[k], values[k], z, pivot)
            k += one
        square = 0.0
        for lane in range(width):
            square += z[pivot * width + lane] ** 2
        rho += inverse_pivots[j] * square
    column = n
    while column:
        column -= one
        pivot, end = pivots[column], starts[column]
        _blend(inverse_pivots[column], z, pivot, 0.0, z, pivot)
        while k > end:
            k -= one
            _blend(1.0, z, pivot, values[k], z, rows[k])
    return rho
