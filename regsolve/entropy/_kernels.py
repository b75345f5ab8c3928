"""One fused pass over a chunk of outcomes: the dual function, its gradient and its Hessian.

The constraints are centred on their targets, cⱼ = (Aⱼ − b, Gⱼ − h, 1), and the price of outcome j is uⱼ = λ'cⱼ. The
probability that minimizes its term of the Lagrangian is p·exp(−u) for the entropy and p/u for the likelihood, cut to
its bounds.
"""

import math

import numpy as np

from regsolve._jit import vector_kernel
from regsolve._types import Array

#: Outcomes in a block, which stays in cache while everything is computed from it.
_BLOCK = 256
#: The line under the cutoff is the tangent, or steep enough to gain this much probability by u = 0.
_LEAST_GAIN = 1e-2


@vector_kernel
def respond(u: Array, p: Array, lb: Array, ub: Array, entropy: bool, cutoff: float, x: Array, w: Array) -> float:
    """Set the probabilities x and their sensitivities w = −dx/du, and return the sum of the Lagrangian's terms.

    Empty `lb` and `ub` mean no bounds. For u under `cutoff`, or under p where x would exceed 1, p/u is continued by a
    straight line, which makes the dual finite everywhere (Owen).
    """
    total = 0.0
    for j in range(u.size):
        low, high = (lb[j], ub[j]) if lb.size else (0.0, math.inf)
        edge = max(cutoff, p[j])
        if entropy:
            free = slope = p[j] * math.exp(-u[j]) if p[j] else 0.0
        elif u[j] >= edge:
            free = p[j] / u[j]
            slope = free / u[j]
        else:
            slope = max(p[j] / edge, _LEAST_GAIN) / edge
            free = p[j] / edge + slope * (edge - u[j])
        xj = x[j] = min(max(free, low), high)
        w[j] = slope if xj == free else 0.0
        if entropy:
            total += -xj if xj == free or xj == 0 else xj * (math.log(xj / p[j]) - 1 + u[j])
        elif xj * edge <= p[j]:
            total += u[j] * xj + (p[j] * math.log(p[j] / xj) if p[j] else 0.0)
        else:
            beyond = xj - p[j] / edge
            total += (
                u[j] * xj + p[j] * math.log(edge) + edge * beyond * (beyond / max(p[j] / edge, _LEAST_GAIN) / 2 - 1)
            )
    return total


@vector_kernel
def dense_pass(
    A: Array,
    G: Array,
    offset: int,
    targets: Array,
    p: Array,
    frozen: Array,
    lb: Array,
    ub: Array,
    lam: Array,
    entropy: bool,
    cutoff: float,
) -> tuple[float, Array, Array, Array]:
    """Return the sum of `respond`, and Σ x c, Σ x|c| and Σ w cc', over the columns of A and G from `offset` on.

    `frozen`, unless it is empty, is added to the prices.
    """
    k, size = lam.size, _BLOCK
    padded = (k + 2) // 3 * 3
    total, moments, spread, H = 0.0, np.zeros(k), np.zeros(k), np.zeros((padded, padded))
    block, u, x, w = np.zeros((padded, size)), np.empty(size), np.zeros(size), np.zeros(size)
    for start in range(0, p.size, size):
        count = min(size, p.size - start)
        for j in range(size):
            u[j], block[k - 1, j], w[j] = lam[k - 1], 1.0, 0.0
        for i in range(k - 1):
            row = (A[i] if i < len(A) else G[i - len(A)])[offset + start :]
            centred, target, weight = block[i], targets[i], lam[i]
            for j in range(count):
                centred[j] = row[j] - target
                u[j] += weight * centred[j]
        stop = start + count
        if frozen.size:
            for j in range(count):
                u[j] += frozen[start + j]
        total += respond(u[:count], p[start:stop], lb[start:stop], ub[start:stop], entropy, cutoff, x, w)
        for j in range(count):
            w[j] = math.sqrt(w[j])
        for i in range(k):
            centred, moment, absolute = block[i], 0.0, 0.0
            for j in range(count):
                moment, absolute = moment + x[j] * centred[j], absolute + x[j] * abs(centred[j])
            for j in range(size):
                centred[j] *= w[j]
            moments[i], spread[i] = moments[i] + moment, spread[i] + absolute
        _add_gram(block, H)
    for i in range(k):
        for j in range(i):
            H[j, i] = H[i, j]
    return total, moments, spread, H[:k, :k]


@vector_kernel
def _add_gram(B: Array, H: Array) -> None:
    """Add BB' to the lower triangle of H, in 3 × 3 tiles held in registers. At these sizes BLAS is mostly packing."""
    for i in range(0, len(B), 3):
        for j in range(0, i + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for k in range(B.shape[1]):
                a0, a1, a2, b0, b1, b2 = B[i, k], B[i + 1, k], B[i + 2, k], B[j, k], B[j + 1, k], B[j + 2, k]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            for t, value in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                H[i + t // 3, j + t % 3] += value


@vector_kernel
def dense_prices(A: Array, G: Array, offset: int, targets: Array, lam: Array, count: int) -> Array:
    u = np.full(count, lam[-1])
    for i in range(lam.size - 1):
        row = (A[i] if i < len(A) else G[i - len(A)])[offset:]
        target, weight = targets[i], lam[i]
        for j in range(count):
            u[j] += weight * (row[j] - target)
    return u
