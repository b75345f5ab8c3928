"""The vector work of an interior-point iteration, fused. `kkt._system` writes out the Newton system and its symbols."""

import numpy as np

from regsolve._jit import vector_kernel
from regsolve._types import Array


@vector_kernel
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


@vector_kernel
def longest_steps(s: Array, z: Array, ds: Array, dz: Array) -> tuple[float, float]:
    """Return how far s and z can go before an entry reaches zero."""
    primal = dual = 1e-300
    for i in range(s.size):
        primal, dual = max(primal, -ds[i] / s[i]), max(dual, -dz[i] / z[i])
    return 1 / primal, 1 / dual


@vector_kernel
def corrector(s: Array, z: Array, ds: Array, dz: Array) -> tuple[Array, float]:
    """Return Mehrotra's r_s, which cancels the affine step's second-order term, and the aim μ·(μ_affine/μ)³."""
    primal, dual = longest_steps(s, z, ds, dz)
    primal, dual = min(primal, 1.0), min(dual, 1.0)
    now = after = 0.0
    for i in range(s.size):
        now += s[i] * z[i]
        after += (s[i] + primal * ds[i]) * (z[i] + dual * dz[i])
    target = min(after / now, 1.0) ** 3.0 * now / (s.size or 1)
    r_s = np.empty(s.size)
    for i in range(s.size):
        r_s[i] = target - s[i] * z[i] - ds[i] * dz[i]
    return r_s, target


@vector_kernel
def recentred(r_s: Array, s: Array, z: Array, ds: Array, dz: Array, primal: float, dual: float, target: float) -> Array:
    """Return Gondzio's r_s, which moves the products s·z after such steps to within a factor 10 of the aim."""
    out = np.empty(s.size)
    for i in range(s.size):
        product = (s[i] + primal * ds[i]) * (z[i] + dual * dz[i])
        out[i] = r_s[i] + max(min(max(product, target / 10), 10 * target) - product, -10 * target)
    return out


@vector_kernel
def advance(v: Array, s: Array, dv: Array, ds: Array, n: int, primal: float, dual: float) -> tuple[Array, Array, float]:
    """Move x and s by the primal step length and the multipliers by the dual one. Return v, s and the new s'z."""
    new_v, new_s, complementarity = np.empty(v.size), np.empty(s.size), 0.0
    for i in range(v.size):
        new_v[i] = v[i] + (primal if i < n else dual) * dv[i]
    for i in range(s.size):
        new_s[i] = s[i] + primal * ds[i]
        complementarity += new_s[i] * new_v[v.size - s.size + i]
    return new_v, new_s, complementarity


@vector_kernel
def proximal_errors(
    v: Array, dv: Array, n: int, m: int, x_size: float, gradient_size: float, objective: float
) -> tuple[float, float]:
    """Return the relative error that this step leaves in a residual or the gap, per unit of ρ and per unit of δ."""
    x_step = y_step = x_along = y_along = 0.0
    for j in range(n):
        x_step, x_along = max(x_step, abs(dv[j])), x_along + dv[j] * v[j]
    for i in range(n, n + m):
        y_step, y_along = max(y_step, abs(dv[i])), y_along + dv[i] * v[i]
    return max(x_step / gradient_size, abs(x_along) / objective), max(y_step / x_size, abs(y_along) / objective)
