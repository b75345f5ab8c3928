"""min ‖Gx − t‖ within bounds, by the active-set method of Lawson and Hanson.

The basic unknowns are those solved for. Their columns are kept triangular by orthogonal transformations of all of G and
of the residual: a reflection when one joins, and rotations when one leaves. So the method is as accurate as G allows,
where G'G would lose its small singular values, and G may have any shape and rank. Below the triangle, each other column
holds just the part that the basic ones cannot imitate, which gives its multiplier without cancellation.

The kernels hold G transposed, in W, and its columns have unit length.
"""

import math
from typing import NamedTuple

import numpy as np

from regsolve._jit import borrowing_kernel
from regsolve._types import EPS, Array

#: A column depends on the basic ones if no more than this is left of it.
_DEPENDENT = 50 * EPS
#: A multiplier is acted on above the first multiple of its rounding error, and is surely not zero above the second.
_SIGNIFICANT, _SURE = 2.0, 100.0
#: The method ends after about one step for each unknown. So many times more would mean that rounding makes it cycle.
_STEPS_PER_UNKNOWN = 30
_UNIQUE, _TIED, _UNFINISHED = 0, 1, 2


class Solutions(NamedTuple):
    """For each target, a row of `X` and of the multipliers' sizes. Where one is zero, other x may fit as well."""

    X: Array
    multipliers: Array
    is_tied: Array
    is_optimal: Array


def bounded_least_squares(G: Array, targets: Array, lb: Array, ub: Array, starts: Array) -> Solutions:
    """Solve for each row of `targets`, with the same row of the bounds and of `starts`."""
    norms = np.sqrt(np.einsum("ij,ij->j", G, G))
    norms[norms == 0] = 1
    columns = np.ascontiguousarray((G / norms).T)
    low, high = np.ascontiguousarray(lb * norms), np.ascontiguousarray(ub * norms)
    X = np.ascontiguousarray(np.clip(starts * norms, low, high))
    residuals = np.ascontiguousarray(targets - X @ columns)
    sizes = np.sqrt(np.einsum("ij,ij->i", targets, targets))
    multipliers, endings, n = np.zeros(X.shape), np.zeros(len(X), np.int64), len(norms)
    work = np.empty_like(columns), np.empty(n, np.int64), np.empty(n)
    _solve_each(columns, residuals, sizes, low, high, X, multipliers, endings, *work)
    X = np.where(low == X, lb, np.where(high == X, ub, np.clip(X / norms, lb, ub)))
    return Solutions(X, multipliers * norms, endings == _TIED, endings != _UNFINISHED)


@borrowing_kernel
def _solve_each(
    columns: Array,
    residuals: Array,
    sizes: Array,
    lb: Array,
    ub: Array,
    X: Array,
    multipliers: Array,
    endings: Array,
    W: Array,
    order: Array,
    step: Array,
) -> None:
    """The first k entries of `order` are the basic unknowns."""
    n, m = W.shape
    for side in range(len(X)):
        x, r, low, high = X[side], residuals[side], lb[side], ub[side]
        for j in range(n):
            order[j] = j
            for i in range(m):
                W[j, i] = columns[j, i]
        k = 0 * n  # For a literal 0, numba would compile each callee twice.
        for j in range(n):
            if low[j] < x[j] < high[j] and _dot(W[j], W[j], k) > _DEPENDENT**2:
                order[k], order[j] = order[j], order[k]
                _reflect(W, r, order, k)
                k += 1
        endings[side] = _UNFINISHED
        for _ in range(_STEPS_PER_UNKNOWN * n):
            blocked = _advance(W, r, order, k, x, low, high, step)
            if blocked >= 0:
                _rotate_out(W, r, order, k, blocked)
                k -= 1
                continue
            best, is_tied = _most_promising(W, r, order, k, x, low, high, sizes[side], multipliers[side])
            if best < 0:
                endings[side] = _TIED if is_tied else _UNIQUE
                break
            order[k], order[best] = order[best], order[k]
            _reflect(W, r, order, k)
            k += 1


@borrowing_kernel
def _dot(a: Array, b: Array, first: int) -> float:
    total = 0.0
    for i in range(np.uint64(first), np.uint64(len(a))):  # Unsigned indices let the loop vectorize.
        total += a[i] * b[i]
    return total


@borrowing_kernel
def _reflect(W: Array, r: Array, order: Array, k: int) -> None:
    """Clear the column at position k below its diagonal, by a Householder reflection."""
    v = W[order[k]]
    if _dot(v, v, k + 1) == 0:
        return
    diagonal = -math.copysign(math.sqrt(_dot(v, v, k)), v[k])
    v[k] -= diagonal
    for position in range(k + 1, len(order) + 1):
        column = W[order[position]] if position < len(order) else r
        weight = _dot(v, column, k) / (diagonal * v[k])
        for i in range(np.uint64(k), np.uint64(len(v))):
            column[i] += weight * v[i]
    for i in range(k, len(v)):
        v[i] = 0.0
    v[k] = diagonal


@borrowing_kernel
def _rotate_out(W: Array, r: Array, order: Array, k: int, leaving: int) -> None:
    """Move a basic unknown to the last of the k positions, and restore the triangle by Givens rotations."""
    for i in range(leaving, k - 1):
        order[i], order[i + 1] = order[i + 1], order[i]
        a, b = W[order[i], i], W[order[i], i + 1]
        length = math.sqrt(a * a + b * b)
        cos, sin = a / length, b / length
        for position in range(i, len(order)):
            j = order[position]
            W[j, i], W[j, i + 1] = cos * W[j, i] + sin * W[j, i + 1], cos * W[j, i + 1] - sin * W[j, i]
        r[i], r[i + 1] = cos * r[i] + sin * r[i + 1], cos * r[i + 1] - sin * r[i]
        W[order[i], i + 1] = 0.0


@borrowing_kernel
def _advance(W: Array, r: Array, order: Array, k: int, x: Array, lb: Array, ub: Array, step: Array) -> int:
    """Move the basic unknowns towards their best values. Return the position of one that a bound stops, or −1."""
    for i in range(k):
        step[i] = r[i]
    share, blocked, stop = 1.0, -1, 0.0
    for i in range(k - 1, -1, -1):
        j = order[i]
        move = step[i] / W[j, i]
        step[i] = move
        for above in range(i):
            step[above] -= move * W[j, above]
        bound = ub[j] if move > 0 else lb[j]
        if move != 0 and (bound - x[j]) / move < share:
            share, blocked, stop = (bound - x[j]) / move, i, bound
    for i in range(k):
        j = order[i]
        moved = stop if i == blocked else x[j] + share * step[i]
        x[j] = lb[j] if moved < lb[j] else ub[j] if moved > ub[j] else moved
        r[i] *= 1 - share
    return blocked


@borrowing_kernel
def _most_promising(
    W: Array, r: Array, order: Array, k: int, x: Array, lb: Array, ub: Array, size: float, multipliers: Array
) -> tuple[int, bool]:
    """Return the position of the unknown whose release gains most, or −1, and whether any multiplier may be zero."""
    misfit, terms = math.sqrt(_dot(r, r, k)), size + math.sqrt(_dot(x, x, 0 * k))
    best, best_gain, is_tied = -1, 0.0, False
    for position in range(len(order)):
        j = order[position]
        multipliers[j] = 0.0
        if position < k or lb[j] == ub[j]:
            continue
        descent, left = _dot(W[j], r, k), math.sqrt(_dot(W[j], W[j], k))
        multipliers[j] = slope = abs(descent)
        rounding = EPS * (left * terms + misfit)
        is_tied |= slope <= _SURE * rounding
        can_move = x[j] < ub[j] if descent > 0 else x[j] > lb[j]
        if can_move and left > _DEPENDENT and slope > _SIGNIFICANT * rounding and slope > best_gain * left:
            best, best_gain = position, slope / left
    return best, is_tied
