"""Dask arrays: a tall [A b] is reduced to its triangular factor on the cluster, in one reading."""

from dataclasses import replace
from typing import Any

import numpy as np

from regsolve import _checks as checks
from regsolve._types import Array
from regsolve.inverse._model import Data, Model, require_sides
from regsolve.inverse._noise import Noise


def with_data(model: Model, b: Any) -> tuple[Model, Data]:
    """The model and its data; for a Dask array, the same problem with the small triangle in place of A."""
    if not checks.is_dask(model.A):
        return model, model.data(b)
    import dask.array as da

    A, (m, n), noise = model.A, model.A.shape, model.noise
    b = checks.lazy("b", b) if checks.is_dask(b) else checks.numeric("b", b)
    require_sides(b.shape, m)
    k = 1 if b.ndim == 1 else b.shape[1]
    if noise.root is not None:
        raise ValueError(
            "a covariance as sigma couples all rows, which a Dask array cannot honour; give standard deviations"
        )
    if m < n + k or (n + k) ** 2 > checks.MAX_DENSE_ENTRIES:
        raise ValueError(
            f"a Dask array must be tall, with columns few enough for one machine, but [A b] has shape {(m, n + k)}"
        )

    # Every block of rows holds all the columns, and is no flatter than square.
    rows = (
        max(max(A.chunks[0]) * max(A.chunks[1]) // n, 2 * (n + k))
        if A.numblocks[1] > 1 or max(A.chunks[0]) < n + k
        else A.chunks[0]
    )
    A = A.rechunk((rows, -1))
    B = da.asarray(b).reshape(m, k).rechunk((A.chunks[0], -1))
    scale = (
        da.asarray(
            np.broadcast_to(1.0 if noise.scale is None else noise.scale[:, None], (m, 1)), chunks=(A.chunks[0], -1)
        )
        if noise.uniform is None
        else noise.uniform
    )
    dtype = np.result_type(A.dtype, B.dtype, float)
    joined = da.map_blocks(
        _joined, A, B, scale, b.ndim, dtype=dtype, chunks=(A.chunks[0], (n + k,)), meta=np.zeros((0, 0), dtype)
    )
    R = da.linalg.tsqr(joined)[1].compute()
    small = replace(model, A=R[:, :n], noise=Noise())
    return small, replace(small.data(R[:, n] if b.ndim == 1 else R[:, n:]), is_reduced=True)


def _joined(A: Any, B: Any, scale: Any, b_dimensions: int, block_info: Any = None) -> Array:
    first = block_info[0]["array-location"][0][0]
    A, B = checks.numeric("A", A), np.asarray(B)
    checks.require_finite("A", A, origin=(first,))
    checks.require_finite("b", B[:, 0] if b_dimensions == 1 else B, origin=(first,))
    return checks.floating(np.hstack([A, B])) / scale
