"""The pseudoinverse and the null space of a large sparse matrix, from one sparse factorization.

L⁺ = (I − NN')(L'L + δI)⁻¹L', where δ is of the size of the rounding in L'L and only keeps the pivots from vanishing.
The null space N comes from inverse iteration with the same factors. Singular values under about 3e-7 of the largest
cannot be told from 0 in L'L, and count as 0.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from regsolve._types import EPS, Array, Matrix
from regsolve.linalg._golub_kahan import Products
from regsolve.linalg._svd import adjoint, power_of_two

#: The shift δ, and the eigenvalue of L'L up to which a vector is null, both relative to the norm of L'L.
_SHIFT, _NULL = 4 * EPS, 400 * EPS
#: Each step of inverse iteration shrinks what is not null a hundredfold at least.
_INVERSE_STEPS = 3
#: The search for null vectors starts with so many, and holds at most so many numbers: 256 MiB.
_FIRST_BLOCK, _MAX_NULL_ENTRIES = 8, 2**25


def sparse_pseudoinverse(L: Matrix) -> tuple[Products, Array] | None:
    """Return L⁺ by its products and an orthonormal basis of the null space, or None if that basis is too large."""
    unit = float(power_of_two(abs(L).max()))
    L = sp.csr_array(L / unit)
    transpose = sp.csr_array(adjoint(L))
    gram = transpose @ L
    norm = float(abs(gram).sum(axis=1).max()) or 1.0
    shifted = sp.csc_array(gram + _SHIFT * norm * sp.eye_array(L.shape[1]))
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(Y: Array) -> Array:
        is_mixed = Y.dtype.kind == "c" and L.dtype.kind != "c"
        return solve(Y.real) + 1j * solve(Y.imag) if is_mixed else factors.solve(Y.astype(L.dtype))

    if (N := _null_space(L, solve, _NULL * norm)) is None:
        return None

    def beyond_null(x: Array) -> Array:
        return x - N @ (adjoint(N) @ x)

    def inverse(x: Array) -> Array:
        return beyond_null(solve(beyond_null(x))) / unit

    return Products(forward=lambda w: inverse(transpose @ w), backward=lambda x: L @ inverse(x), shape=L.shape[::-1]), N


def _null_space(L: Matrix, solve: Callable[[Array], Array], threshold: float) -> Array | None:
    """Double a block of vectors until some of them turn out not to be null."""
    rng, n, count = np.random.default_rng(0), L.shape[1], _FIRST_BLOCK
    while True:
        Q = rng.standard_normal((n, min(count, n)))
        for _ in range(_INVERSE_STEPS):
            Q = np.linalg.qr(solve(Q))[0]
        image = L @ Q
        values, W = np.linalg.eigh(adjoint(image) @ image)
        if values[-1] > threshold or count >= n:
            return Q @ W[:, values <= threshold]
        count *= 2
        if count * n > _MAX_NULL_ENTRIES:
            return None
