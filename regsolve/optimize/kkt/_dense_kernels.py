"""Products and solves for dense blocks, fused so that small problems are not all call overhead.

numba's matrix products call scipy's BLAS, as the factorizations do. A factor L comes as its C-contiguous transpose.
"""

import numpy as np

from regsolve._jit import vector_kernel
from regsolve._types import Array
from regsolve.linalg._cholesky import backward, forward, overwrite_with_factor
from regsolve.optimize.kkt._kernels import dot, expand, reduce

#: A row with less weight than this has been switched off, and adds nothing to the normal equations.
_NO_WEIGHT = 1e-30


@vector_kernel
def products(P: Array, C: Array, v: Array) -> Array:
    m, n = C.shape
    out = np.zeros(2 * n + m)
    np.dot(P, v[:n], out[:n])
    if m:
        np.dot(v[n : n + m], C, out[n : 2 * n])
        np.dot(C, v[:n], out[2 * n :])
    return out


@vector_kernel
def normal_terms(P: Array, C: Array, equalities: int, diagonal: Array, H: Array, weighted: Array) -> tuple[Array, int]:
    """Set the upper triangle of H to P + diag, and the leading rows of `weighted` to √w·C. Return w and their count."""
    m, n = C.shape
    for i in range(n):
        source, row = P[i, i:], H[i, i:]
        for j in range(n - i):
            row[j] = source[j]
        row[0] += diagonal[i]
    weights, used = np.ones(m), 0
    for i in range(m):
        if i >= equalities:
            weights[i] = -1 / diagonal[n + i]
        if weights[i] > _NO_WEIGHT:
            root = np.sqrt(weights[i])
            for j in range(n):
                weighted[used, j] = root * C[i, j]
            used += 1
    return weights, used


@vector_kernel
def small_factors(H: Array, A: Array, shift: float) -> tuple[bool, Array, Array, Array]:
    """Whether all pivots were positive, and the U, Y and Schur factor of `normal_solve`, from H's upper triangle."""
    U, Y, S = H.copy(), A.copy(), np.zeros((len(A), len(A)))
    if not overwrite_with_factor(U):
        return False, U, Y, S
    for i in range(len(A)):
        forward(U, Y[i])
        for j in range(i + 1):
            S[j, i] = dot(Y[i], Y[j])
        S[i, i] += shift
    return overwrite_with_factor(S), U, Y, S


@vector_kernel
def normal_solve(
    U: Array,
    Y: Array,
    schur: Array,
    C: Array,
    weights: Array,
    delta: float,
    whole_r: Array,
    r_s: Array,
    s: Array,
    z: Array,
    index: Array,
    sign: Array,
) -> tuple[Array, Array]:
    """The Newton step, given H = U'U, Y = A U⁻¹, and the factor of the Schur complement YY' + δ/(1 − δ)."""
    (m, n), p = C.shape, len(Y)
    r = reduce(whole_r, r_s, s, z, index, sign)
    step = r.copy()
    x, rest, y = step[:n], step[n:], np.empty(p)
    if m:
        for i in range(m):
            rest[i] *= weights[i]
        along = np.dot(rest, C)
        for j in range(n):
            x[j] += along[j]
    forward(U, x)
    if p:
        np.dot(Y, x, y)
        for i in range(p):
            y[i] -= r[n + i]
        forward(schur, y)
        backward(schur, y)
        along = np.dot(y, Y)
        for j in range(n):
            x[j] -= along[j]
    backward(U, x)
    if m:
        np.dot(C, x, rest)
        for i in range(m):
            rest[i] = y[i] / (1 - delta) if i < p else weights[i] * (rest[i] - r[n + i])
    return expand(step, whole_r, r_s, s, z, index, sign)
