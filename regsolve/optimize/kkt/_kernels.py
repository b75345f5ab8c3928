"""The vector work of every KKT solver, fused. `_system` writes out the Newton system and its symbols.

A kernel writes into arrays that its caller provides, which is quicker both to compile and to call.
"""

import math

from regsolve._jit import borrowing_kernel
from regsolve._types import Array

#: A slack is rounded to this share of its own size, which for a far limit would hide the residuals of the other rows.
_SLACK_ROUNDING = 1e-15


@borrowing_kernel
def add_products(
    values: Array, starts: Array, indices: Array | None, x: Array, y: Array, forward: Array, backward: Array
) -> None:
    """Write Mx into `forward` and add M'y to `backward`, in one pass over a matrix as `rows_of` gives it."""
    for i in range(forward.size):
        total, first, weight = 0.0, starts[i], y[i]
        for k in range(first, starts[i + 1]):
            j, value = k - first if indices is None else indices[k], values[k]
            total += value * x[j]
            backward[j] += value * weight
        forward[i] = total


@borrowing_kernel
def subtract_system(
    r: Array, products: Array, v: Array, s: Array, index: Array, sign: Array, rho: float, delta: float, out: Array
) -> tuple[float, float]:
    """Write r less the first three block rows applied to (v, s), and return its largest dual and primal entries."""
    rows = v.size - index.size
    n = products.size - rows
    for j in range(n):
        out[j] = r[j] - products[j] - products[n + j] - rho * v[j]
    for i in range(n, rows):
        out[i] = r[i] - products[n + i] + delta * v[i]
    for i in range(index.size):
        out[index[i]] -= sign[i] * v[rows + i]
        out[rows + i] = r[rows + i] - sign[i] * v[index[i]]
    for i in range(s.size):
        out[v.size - s.size + i] -= s[i]
    dual = primal = total = 0.0
    for j in range(n):
        dual, total = max(dual, abs(out[j])), total + out[j]
    for i in range(n, rows):
        slack = s[i - v.size + s.size] if i >= v.size - s.size else 0.0
        primal, total = max(primal, abs(out[i]) - _SLACK_ROUNDING * abs(slack)), total + out[i]
    return (dual, primal) if math.isfinite(total) else (math.inf, math.inf)


@borrowing_kernel
def reduced_diagonal(s: Array, z: Array, index: Array, n: int, rho: float, delta: float, diagonal: Array) -> None:
    """Write what eliminating ds and the bounds' dz adds to the diagonal of [[P, C'], [C, 0]]."""
    general = s.size - index.size
    for i in range(diagonal.size):
        k = i - diagonal.size + general
        diagonal[i] = rho if i < n else -delta if k < 0 else -delta - s[k] / z[k]
    for i in range(index.size):
        diagonal[index[i]] += z[general + i] / s[general + i]


@borrowing_kernel
def reduce(r: Array, r_s: Array, s: Array, z: Array, index: Array, sign: Array, out: Array) -> None:
    """Write the right side of the reduced system."""
    rows, general = out.size, s.size - index.size
    for i in range(rows):
        k = i - rows + general
        out[i] = r[i] if k < 0 else r[i] - r_s[k] / z[k]
    for i in range(index.size):
        k = general + i
        out[index[i]] += sign[i] * (z[k] * r[rows + i] - r_s[k]) / s[k]


@borrowing_kernel
def expand(r: Array, r_s: Array, s: Array, z: Array, index: Array, sign: Array, dv: Array, ds: Array) -> None:
    """Complete a step whose leading entries in dv solve the reduced system."""
    rows, general = dv.size - index.size, s.size - index.size
    for i in range(general):
        ds[i] = (r_s[i] - s[i] * dv[rows - general + i]) / z[i]
    for i in range(index.size):
        k = general + i
        ds[k] = slack_step = r[rows + i] - sign[i] * dv[index[i]]
        dv[rows + i] = (r_s[k] - z[k] * slack_step) / s[k]
