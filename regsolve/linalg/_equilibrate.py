"""Diagonal scalings that take the caller's units out of a problem. All are powers of two, which round nothing.

Geometric scaling (Curtis and Reid) forgets the units it starts from, but leaves some entries large.
Ruiz's iteration brings the largest entry of each row and column near 1, but keeps a memory of its start. So they are
used in that order.
"""

import math

import numpy as np
import scipy.sparse as sp

from regsolve._jit import vector_kernel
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
        return M.ravel(), np.arange(len(M) + 1) * M.shape[1], None
    return M.data, M.indptr.astype(np.intp), M.indices.astype(np.intp)


def rescale(M: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) M diag(columns), for a dense or CSR matrix."""
    if sp.issparse(M):
        data = M.data * np.repeat(rows, np.diff(M.indptr)) * columns[M.indices]
        return sp.csr_array((data, M.indices, M.indptr), M.shape)
    scaled = np.multiply(M, columns, order="C")
    scaled *= rows[:, None]
    return scaled


def geometric(C: Matrix, last_rows: Array) -> tuple[Array, Array]:
    """Row and column factors that bring the nonzeros of C, with some dense rows below it, near 1 on average."""
    rows, columns = _geometric(*rows_of(C), last_rows)
    return np.exp2(rows), np.exp2(columns)


def ruiz(P: Matrix, C: Matrix, rows: Array, columns: Array, cost: float = 1.0) -> tuple[Array, Array]:
    """Improve the factors until each row of the scaled [[cost·P, C'], [C, 0]] has its largest entry near 1."""
    return _ruiz(*rows_of(P), *rows_of(C), rows.copy(), columns.copy(), cost)


@vector_kernel
def _ruiz(
    P: Array,
    P_starts: Array,
    P_indices: Array | None,
    C: Array,
    C_starts: Array,
    C_indices: Array | None,
    rows: Array,
    columns: Array,
    cost: float,
) -> tuple[Array, Array]:
    for _ in range(_MAX_SWEEPS):
        row_max, column_max = _maxima(C, C_starts, C_indices, rows, columns)
        P_max = _maxima(P, P_starts, P_indices, columns, columns)[0]
        for j in range(columns.size):
            column_max[j] = max(column_max[j], cost * P_max[j])
        settled = True
        for factors, largest in ((rows, row_max), (columns, column_max)):
            for i in range(factors.size):
                if largest[i] > 0:
                    factors[i] /= math.sqrt(largest[i])
                    settled &= 1 / _SETTLED < largest[i] < _SETTLED
        if settled:
            break
    for factors in (rows, columns):
        for i in range(factors.size):
            factors[i] = 2.0 ** np.rint(math.log2(factors[i]))
    return rows, columns


@vector_kernel
def _maxima(values: Array, starts: Array, indices: Array | None, rows: Array, columns: Array) -> tuple[Array, Array]:
    row_max, column_max = np.zeros(rows.size), np.zeros(columns.size)
    for i in range(rows.size):
        largest, row = 0.0, values[starts[i] : starts[i + 1]]
        for k in range(row.size):
            j = k if indices is None else indices[starts[i] + k]
            entry = abs(row[k]) * rows[i] * columns[j]
            largest, column_max[j] = max(largest, entry), max(column_max[j], entry)
        row_max[i] = largest
    return row_max, column_max


@vector_kernel
def _geometric(values: Array, starts: Array, indices: Array | None, last_rows: Array) -> tuple[Array, Array]:
    """Lower Σ (log|cᵢⱼ| + rᵢ + cⱼ)² by turns in r and c. The binary exponent serves as the logarithm."""
    m, (extra, n) = starts.size - 1, last_rows.shape
    bits, last_bits = values.view(np.int64), last_rows.view(np.int64)
    r, c = np.zeros(m + extra), np.zeros(n)
    for _ in range(_GEOMETRIC_SWEEPS):
        total, count = np.zeros(n), np.zeros(n)
        for i in range(m + extra):
            row = bits[starts[i] : starts[i + 1]] if i < m else last_bits[i - m]
            logs = used = 0.0
            for k in range(row.size):
                j = k if indices is None else (indices[starts[i] + k] if i < m else k)
                exponent = (row[k] >> 52) & 2047
                logs += (exponent > 0) * (exponent - 1023 + c[j])
                used += exponent > 0
            ri = r[i] = -logs / max(used, 1.0)
            for k in range(row.size):
                j = k if indices is None else (indices[starts[i] + k] if i < m else k)
                exponent = (row[k] >> 52) & 2047
                total[j] += (exponent > 0) * (exponent - 1023 + ri)
                count[j] += exponent > 0
        for j in range(n):
            c[j] = -total[j] / max(count[j], 1.0)
    return r[:m], c
