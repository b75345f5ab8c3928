"""Dask arrays: a tall [A B] is reduced to its triangular factor on the cluster, in one reading."""

from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse.noise._whitening import Whitening


def distributed_triangle(A: Any, b: Any, whitening: Whitening) -> Array:
    """Return the triangular factor of the whitened [A b]. The entries are checked as they are read."""
    import dask.array as da

    (m, n), k = A.shape, 1 if b.ndim == 1 else b.shape[1]
    if whitening.couples_rows:
        raise ValueError(
            "a covariance as sigma couples all rows, which a Dask array cannot honour; give standard deviations"
        )
    if m < n + k or (n + k) ** 2 > checks.MAX_DENSE_ENTRIES:
        raise ValueError(
            f"a Dask array must be tall, with columns few enough for one machine, but [A b] has shape {(m, n + k)}"
        )

    # Every block of rows holds all the columns, and is no flatter than square.
    if A.numblocks[1] > 1 or max(A.chunks[0]) < n + k:
        A = A.rechunk((max(max(A.chunks[0]) * max(A.chunks[1]) // n, 2 * (n + k)), -1))
    blocks = (A.chunks[0], -1)
    B = da.asanyarray(b).reshape(m, k).rechunk(blocks)
    scale = whitening.uniform or da.asarray(np.reshape(whitening.scale, (m, 1)), chunks=blocks)  # type: ignore[arg-type]
    dtype = np.result_type(A.dtype, B.dtype, float)
    joined = da.map_blocks(
        _joined, A, B, scale, b.ndim, dtype=dtype, chunks=(A.chunks[0], (n + k,)), meta=np.zeros((0, 0), dtype)
    )
    return da.linalg.tsqr(joined)[1].compute()


def _joined(A: Any, B: Any, scale: Any, b_dimensions: int, block_info: Any = None) -> Array:
    first = block_info[0]["array-location"][0][0]
    A, B = checks.numeric("A", A), checks.numeric("b", B)
    checks.require_finite("A", A, origin=(first,))
    checks.require_finite("b", B[:, 0] if b_dimensions == 1 else B, origin=(first,))
    return checks.floating(np.hstack([A, B])) / scale
