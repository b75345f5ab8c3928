"""QR of a tall [A B], one block of rows at a time. Q is never formed, and A is read once and never copied whole."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from regsolve._types import Array, Matrix

#: Entries in a block of rows: 1.5 MiB, so that the block stays in cache while it is eliminated.
_BLOCK_ENTRIES = 200_000
#: Columns eliminated together by LAPACK's tpqrt.
_PANEL = 16


def streamed_qr(A: Matrix, B: Array, row_scale: Array | None = None) -> Array:
    """The square triangular factor R of [A/row_scale, B], which poses the same least-squares problems."""
    m, n = A.shape
    width = n + B.shape[1]
    dtype = complex if "c" in (A.dtype.kind, B.dtype.kind) else float
    R = np.zeros((width, width), dtype, order="F")
    (tpqrt,) = scipy.linalg.get_lapack_funcs(["tpqrt"], [R])
    step = max(256, _BLOCK_ENTRIES // width)
    for start in range(0, m, step):
        rows = slice(start, start + step)
        block = np.empty((min(step, m - start), width), dtype, order="F")
        block[:, :n] = A[rows].toarray() if sp.issparse(A) else A[rows]
        block[:, n:] = B[rows]
        if row_scale is not None:
            block[:, :n] /= row_scale[rows, None]
        R = tpqrt(0, min(_PANEL, width), R, block, overwrite_a=True, overwrite_b=True)[0]
    return R


def product(A: Matrix, X: Array) -> Array:
    """A X, without converting all of A at once if it is stored in another precision than X."""
    if sp.issparse(A) or A.dtype == X.dtype:
        return A @ X
    step = max(1, _BLOCK_ENTRIES // A.shape[1])
    return np.concatenate([A[start : start + step] @ X for start in range(0, len(A), step)])
