"""A growing randomized SVD (Halko, Martinsson and Tropp's blocked range finder, with a power step).

Only numpy's LAPACK is called. scipy ships another OpenBLAS with its own threads, and alternating between the two
is several times slower than staying in one.
"""

from collections.abc import Iterator

import numpy as np

from regsolve._types import Array
from regsolve.linalg._svd import SVD, adjoint, svd

_FIRST_BLOCK = 32
#: A first block whose singular values fall by less than this promises no low rank. Those of 1/j fall by 32.
_LEAST_DECAY = 2.5
#: A block whose singular values fall by more than this separates its directions without a power step.
_STEEP_DECAY = 1e6


def growing_svds(A: Array, max_rank: int) -> Iterator[SVD]:
    """SVDs of QQ'A for an orthonormal Q that doubles each time; the caller stops when one is good enough.

    Ends by itself past `max_rank`, or at once on a flat spectrum. The sketch is seeded, so the result is repeatable.
    """
    m, n = A.shape
    rng = np.random.default_rng(0)
    Q, W = np.zeros((m, 0), A.dtype), np.zeros((n, 0), A.dtype)  # W = A'Q
    while (size := max(_FIRST_BLOCK, Q.shape[1])) + Q.shape[1] <= max_rank:
        block, decay = _extend(Q, A @ rng.standard_normal((n, size)))
        image = adjoint(adjoint(block) @ A)
        if decay < _STEEP_DECAY:
            block, _ = _extend(Q, A @ np.linalg.qr(image)[0])
            image = adjoint(adjoint(block) @ A)
        Q, W = np.hstack([Q, block]), np.hstack([W, image])
        V, s, Uh = svd(W)
        if s[0] < _LEAST_DECAY * s[_FIRST_BLOCK - 1]:
            return
        yield SVD(Q @ adjoint(Uh), s, adjoint(V))


def _extend(Q: Array, Y: Array) -> tuple[Array, float]:
    """An orthonormal basis of what Y adds to Q, and the ratio of the largest to the smallest addition."""
    block, R = np.linalg.qr(Y - Q @ (adjoint(Q) @ Y))
    if Q.size:  # Once more, since what was left of Y may have been mostly rounding.
        block = np.linalg.qr(block - Q @ (adjoint(Q) @ block))[0]
    added = abs(np.diag(R))
    return block, float(added.max() / added.min()) if added.min() > 0 else np.inf
