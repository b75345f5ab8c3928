"""The vector work of an interior-point iteration, fused. `kkt._system` writes out the Newton system and its symbols."""

import numpy as np

from regsolve._jit import borrowing_kernel
from regsolve._types import Array

#: Gondzio's corrector leaves alone the products s·z within this factor of the aim.
_SPREAD = 10
#: At the start, s and z are raised by this many times their most negative entry, and by at least this much.
_OVERSHOOT, _LEAST_SHIFT = 1.5, 1e-4


@borrowing_kernel
def measures(
    r: Array, products: Array, v: Array, s: Array, q: Array, limits: Array, rows: Array, columns: Array
) -> tuple[float, float, float, float, float, float, float, float, float]:
    """Return the sums and maxima by which an iterate is judged.

    They are x'Px, q'x, limits'(y, z) and s'z; the sizes of x and of the gradient's terms; the violation of the
    constraints, scaled and in the caller's units; and the dual residual in the caller's units times the cost's factor.
    """
    n, first = q.size, v.size - s.size
    quadratic = linear = support = complementarity = x_size = gradient_size = scaled = primal = dual = 0.0
    for j in range(n):
        quadratic, linear = quadratic + v[j] * products[j], linear + q[j] * v[j]
        x_size, gradient_size = (
            max(x_size, abs(v[j])),
            max(max(gradient_size, abs(q[j])), max(abs(products[j]), abs(products[n + j]))),
        )
        dual = max(dual, abs(r[j]) / columns[j])
    for i in range(n, v.size):
        support += limits[i - n] * v[i]
        violation = abs(r[i])
        if i >= first:
            complementarity += s[i - first] * v[i]
            violation = -r[i] - s[i - first]
        scaled = max(scaled, violation)
        if i - n < rows.size:
            primal = max(primal, violation / rows[i - n])
    return quadratic, linear, support, complementarity, x_size, gradient_size, scaled, primal, dual


@borrowing_kernel
def longest_steps(s: Array, z: Array, ds: Array, dz: Array) -> tuple[float, float]:
    """Return how far s and z can go before an entry reaches zero."""
    primal = dual = 1e-300
    for i in range(s.size):
        primal, dual = max(primal, -ds[i] / s[i]), max(dual, -dz[i] / z[i])
    return 1 / primal, 1 / dual


def corrector(s: Array, z: Array, ds: Array, dz: Array) -> tuple[Array, float]:
    """Return Mehrotra's r_s, which cancels the affine step's second-order term, and the aim μ·(μ_affine/μ)³."""
    r_s, (primal, dual) = np.empty(len(s)), longest_steps(s, z, ds, dz)
    return r_s, _write_corrector(s, z, ds, dz, min(primal, 1.0), min(dual, 1.0), r_s)


@borrowing_kernel
def _write_corrector(s: Array, z: Array, ds: Array, dz: Array, primal: float, dual: float, r_s: Array) -> float:
    now = after = 0.0
    for i in range(s.size):
        now += s[i] * z[i]
        after += (s[i] + primal * ds[i]) * (z[i] + dual * dz[i])
    ratio = min(after / now, 1.0)
    target = ratio * ratio * ratio * now / s.size
    for i in range(s.size):
        r_s[i] = target - s[i] * z[i] - ds[i] * dz[i]
    return target


@borrowing_kernel
def recentre(r_s: Array, s: Array, z: Array, ds: Array, dz: Array, primal: float, dual: float, target: float) -> None:
    """Add Gondzio's term to r_s, which moves the products s·z after such steps to near the aim."""
    for i in range(s.size):
        product = (s[i] + primal * ds[i]) * (z[i] + dual * dz[i])
        r_s[i] += max(min(max(product, target / _SPREAD), _SPREAD * target) - product, -_SPREAD * target)


@borrowing_kernel
def advance(
    v: Array, s: Array, dv: Array, ds: Array, n: int, m: int, primal: float, dual: float
) -> tuple[float, float, float, float, float]:
    """Move x and s, in place, by the primal step length and the multipliers by the dual one.

    Return the new s'z; then max|dx| and |dx'x|; then the same for the multipliers of the m rows.
    """
    complementarity = x_step = x_along = y_step = y_along = 0.0
    for i in range(v.size):
        change = dv[i]
        v[i] = value = v[i] + (primal if i < n else dual) * change
        if i < n:
            x_step, x_along = max(x_step, abs(change)), x_along + change * value
        elif i < n + m:
            y_step, y_along = max(y_step, abs(change)), y_along + change * value
    for i in range(s.size):
        s[i] = slack = s[i] + primal * ds[i]
        complementarity += slack * v[v.size - s.size + i]
    return complementarity, x_step, abs(x_along), y_step, abs(y_along)


@borrowing_kernel
def move_inside(s: Array, z: Array, far: Array, limits: Array) -> None:
    """Shift the near slacks and multipliers until positive and balanced; put the far ones on the central path."""
    s_shift = z_shift = _LEAST_SHIFT
    for i in range(s.size):
        if not far[i]:
            s_shift, z_shift = max(s_shift, -_OVERSHOOT * s[i]), max(z_shift, -_OVERSHOOT * z[i])
    product = s_sum = z_sum = near = 0.0
    for i in range(s.size):
        if not far[i]:
            s_i, z_i = s[i] + s_shift, z[i] + z_shift
            product, s_sum, z_sum, near = product + s_i * z_i, s_sum + s_i, z_sum + z_i, near + 1
    for i in range(s.size):
        if far[i]:
            s[i] = max(s[i], 0.0) + limits[i]
            z[i] = (product / near if near else 1.0) / s[i]
        else:
            s[i] += s_shift + product / (2 * z_sum)
            z[i] += z_shift + product / (2 * s_sum)
