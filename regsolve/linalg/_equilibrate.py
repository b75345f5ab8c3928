"""Diagonal scalings that take the caller's units out of a problem. All are powers of two, which round nothing.

Geometric scaling (Curtis and Reid) forgets the units it starts from, but leaves some entries large.
Ruiz's iteration brings the largest entry of each row and column near 1, but keeps a memory of its start. So they are
used in that order.
"""

import copy
import math

import numpy as np

from regsolve._jit import borrowing_kernel
from regsolve._types import Array, Matrix

#: Ruiz's iteration stops once the largest entry of each row and column is within this factor of 1.
_SETTLED = 2.3
_MAX_SWEEPS = 30
#: Two sweeps remove most of the units. Run to the end, they make the factors along a chain of equations exponential.
_GEOMETRIC_SWEEPS = 2

#: A matrix as the kernels read it: values row by row, where each row starts, and their columns (None if dense).
Rows = tuple[Array, Array, Array | None]


def rows_of(M: Matrix) -> Rows:
    if isinstance(M, np.ndarray):
        return M.ravel(), np.arange(len(M) + 1, dtype=np.uint64) * np.uint64(M.shape[1]), None
    return M.data, M.indptr.astype(np.uint64), M.indices.astype(np.uint32)


def rescale(M: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) M diag(columns), for a dense or CSR matrix."""
    if isinstance(M, np.ndarray):
        dense = np.multiply(M, columns, order="C")
        dense *= rows[:, None]
        return dense
    scaled = copy.copy(M)  # It shares the pattern, which scipy's constructor would check again.
    scaled.data = M.data * rows.repeat(M.indptr[1:] - M.indptr[:-1]) * columns[M.indices]
    return scaled


def geometric(C: Matrix, last_rows: Array) -> tuple[Array, Array, float]:
    """Return row and column factors that bring the nonzeros of C, with some dense rows below it, near 1 on average.

    Each sweep lowers Σ (log|cᵢⱼ| + rᵢ + cⱼ)² in r and then in c. The third value is the misfit: how many times the
    largest entry exceeded the geometric mean of its row in the last sweep.
    """
    row_logs, column_logs = np.empty(C.shape[0]), np.zeros(C.shape[1])
    C_rows, dense_rows, last_logs = rows_of(C), rows_of(last_rows), np.empty(len(last_rows))
    for _ in range(_GEOMETRIC_SWEEPS):
        total, count = np.zeros(len(column_logs)), np.zeros(len(column_logs))
        excess = _centre_rows(C_rows[0].view(np.int64), *C_rows[1:], column_logs, row_logs, total, count)
        _centre_rows(last_rows.ravel().view(np.int64), *dense_rows[1:], column_logs, last_logs, total, count)
        column_logs = -total / np.maximum(count, 1)
    return np.exp2(row_logs), np.exp2(column_logs), float(np.exp2(excess))


def ruiz(P: Matrix, C: Matrix, rows: Array, columns: Array, cost: float = 1.0) -> tuple[Array, Array]:
    """Improve the factors until each row of the scaled [[cost·P, C'], [C, 0]] has its largest entry near 1."""
    n, P_rows, C_rows = len(columns), rows_of(P), rows_of(C)
    factors = np.concatenate([columns, rows])
    columns, rows = factors[:n], factors[n:]
    for _ in range(_MAX_SWEEPS):
        largest = np.zeros(len(factors))
        _raise_maxima(*P_rows, cost * columns, columns, largest[:n], largest[:n])
        _raise_maxima(*C_rows, rows, columns, largest[n:], largest[:n])
        if _divide_by_roots(factors, largest):
            break
    factors = np.exp2(np.rint(np.log2(factors)))
    return factors[n:], factors[:n]


@borrowing_kernel
def _divide_by_roots(factors: Array, largest: Array) -> bool:
    """Take one step of Ruiz's iteration, and say whether it had settled."""
    settled = True
    for i in range(factors.size):
        if largest[i] > 0:
            factors[i] /= math.sqrt(largest[i])
            settled &= 1 / _SETTLED < largest[i] < _SETTLED
    return settled


@borrowing_kernel
def _raise_maxima(
    values: Array, starts: Array, indices: Array | None, rows: Array, columns: Array, row_max: Array, column_max: Array
) -> None:
    """Raise `row_max` and `column_max` to the largest magnitudes in the rows and columns of the scaled matrix."""
    for i in range(rows.size):
        largest, first, factor = 0.0, starts[i], rows[i]
        for k in range(first, starts[i + 1]):
            j = k - first if indices is None else indices[k]
            entry = abs(values[k]) * factor * columns[j]
            largest, column_max[j] = max(largest, entry), max(column_max[j], entry)
        row_max[i] = max(row_max[i], largest)


@borrowing_kernel
def _centre_rows(
    bits: Array, starts: Array, indices: Array | None, column_logs: Array, row_logs: Array, total: Array, count: Array
) -> float:
    """Give each row the factor that makes its mean logarithm zero, and add its logarithms up by columns.

    `bits` are the values seen as integers, whose binary exponent serves as the logarithm. Return the largest of the
    centred logarithms.
    """
    largest = 0.0
    for i in range(row_logs.size):
        first, stop, logs, used, top = starts[i], starts[i + 1], 0.0, 0.0, -math.inf
        for k in range(first, stop):
            exponent = (bits[k] >> 52) & 2047
            log = exponent - 1023 + column_logs[k - first if indices is None else indices[k]]
            logs, used, top = logs + (exponent > 0) * log, used + (exponent > 0), max(top, log)
        shift = row_logs[i] = -logs / max(used, 1.0)
        largest = max(largest, top + shift)
        for k in range(first, stop):
            j, exponent = k - first if indices is None else indices[k], (bits[k] >> 52) & 2047
            total[j] += (exponent > 0) * (exponent - 1023 + shift)
            count[j] += exponent > 0
    return largest
