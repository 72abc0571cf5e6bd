"""What a sweep does with one row, for a dense array or a tuple ``(indptr, indices, data)``.

Numba picks the loop by the type of the matrix, so each recurrence is written once for both.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from randlin._kernels._compile import by_layout, in_llvm
from randlin._typing import Array

# Steps by which a request for memory runs ahead. Too few wait for it; too many lose it again.
_LEAD = 8
# A matrix, and a vector, with fewer entries stay in the cache, where asking ahead only costs time.
_CACHED_MATRIX, _CACHED_VECTOR = 30_000, 120_000


@in_llvm(lambda array, index: None)
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for the entry `index` places after the first of `array`. No index can make this fault."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # To read, keep, as data.

    return types.void(array, types.intp), generate


def _dense_foresee(A: Any, slots: Array, k: int, weights: Array, b: Array, x: Array) -> None:
    i = slots[min(k + 2, slots.size - 1)]
    for line in range(0, min(A.shape[1], 64), 8):
        _prefetch(A, i * (A.strides[0] // A.itemsize) + line)
    _prefetch(weights, i)
    _prefetch(b, i)


def _sparse_foresee(A: Any, slots: Array, k: int, weights: Array, b: Array, x: Array) -> None:
    indptr, indices, data = A
    if data.size < _CACHED_MATRIX or k + 3 * _LEAD >= slots.size:
        return
    far, near = slots[np.uint64(k + 3 * _LEAD)], slots[np.uint64(k + 2 * _LEAD)]
    if abs(far - near) == _LEAD:
        return  # The processor foresees a run by itself.
    # Each address is read from memory that was asked for one lead earlier.
    _prefetch(indptr, far)
    _prefetch(weights, far)
    _prefetch(b, far)
    _prefetch(x, far)
    first = np.int64(indptr[np.uint64(near)])
    _prefetch(indices, first)
    _prefetch(data, first)
    _prefetch(data, first + 6)
    if x.size >= _CACHED_VECTOR:
        i = np.uint64(slots[np.uint64(k + _LEAD)])
        entry, end = np.uint64(indptr[i]), indptr[i + np.uint64(1)]
        while entry < end:
            _prefetch(x, np.int64(indices[entry]))
            entry += np.uint64(1)


def _dense_dot(A: Any, i: int, x: Array) -> Any:
    total = x.dtype.type(0)
    for j in range(A.shape[1]):
        total += A[i, j] * x[j]
    return total


def _sparse_dot(A: Any, i: int, x: Array) -> Any:
    indptr, indices, data = A
    one, even, odd = np.uint64(1), x.dtype.type(0), x.dtype.type(0)
    k, end = np.uint64(indptr[np.uint64(i)]), indptr[np.uint64(i) + one]
    # Two sums halve the wait for the last step's result. LLVM would unroll a `for` much further,
    # which is slower on short rows.
    while k + one < end:
        even += data[k] * x[indices[k]]
        odd += data[k + one] * x[indices[k + one]]
        k += one + one
    if k < end:
        odd += data[k] * x[indices[k]]
    return even + odd


def _dense_add(A: Any, i: int, step: Any, x: Array) -> None:
    for j in range(A.shape[1]):
        x[j] += step * A[i, j].conjugate()


def _sparse_add(A: Any, i: int, step: Any, x: Array) -> None:
    indptr, indices, data = A
    k, end = np.uint64(indptr[np.uint64(i)]), indptr[np.uint64(i) + np.uint64(1)]
    while k < end:
        x[indices[k]] += step * data[k].conjugate()
        k += np.uint64(1)


# row_dot(A, i, x) returns A[i] x, and row_add(A, i, step, x) adds step A[i]^H to x.
row_dot = by_layout(_dense_dot, _sparse_dot)
row_add = by_layout(_dense_add, _sparse_add)
# foresee(A, slots, k, weights, b, x) starts to load what the steps after the k-th will read.
foresee = by_layout(_dense_foresee, _sparse_foresee)
