"""The vector work of an interior-point iteration, fused. `kkt._system` writes out the Newton system and its symbols."""

import numpy as np

from regsolve._jit import vector_kernel
from regsolve._types import Array
from regsolve.optimize.kkt._kernels import dot


@vector_kernel
def measures(
    r: Array, products: Array, v: Array, s: Array, q: Array, limits: Array, rows: Array, columns: Array
) -> tuple[float, float, float, float, float, float, float, float, float]:
    """x'Px, q'x, limits'(y, z), s'z; the sizes of x and of the gradient's terms; and the violation of the constraints,
    scaled and in the caller's units, and the dual residual in the caller's units but for the factor on the cost."""
    n, first = q.size, v.size - s.size
    quadratic = linear = support = complementarity = length = slope = scaled = primal = dual = 0.0
    for j in range(n):
        quadratic, linear = quadratic + v[j] * products[j], linear + q[j] * v[j]
        length, slope = max(length, abs(v[j])), max(slope, abs(q[j]), abs(products[j]), abs(products[n + j]))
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
    return quadratic, linear, support, complementarity, length, slope, scaled, primal, dual


@vector_kernel
def longest_steps(s: Array, z: Array, ds: Array, dz: Array) -> tuple[float, float]:
    """How far s and z can go before an entry reaches zero."""
    primal = dual = 1e-300
    for i in range(s.size):
        primal, dual = max(primal, -ds[i] / s[i]), max(dual, -dz[i] / z[i])
    return 1 / primal, 1 / dual


@vector_kernel
def corrector(s: Array, z: Array, ds: Array, dz: Array) -> tuple[Array, float]:
    """Mehrotra's r_s, which cancels the affine step's second-order term, and its aim σμ with σ = (μ_affine/μ)³."""
    primal, dual = longest_steps(s, z, ds, dz)
    primal, dual = min(primal, 1.0), min(dual, 1.0)
    now = after = 0.0
    for i in range(s.size):
        now += s[i] * z[i]
        after += (s[i] + primal * ds[i]) * (z[i] + dual * dz[i])
    target = min(after / now, 1.0) ** 3 * now / max(s.size, 1)
    r_s = np.empty(s.size)
    for i in range(s.size):
        r_s[i] = target - s[i] * z[i] - ds[i] * dz[i]
    return r_s, target


@vector_kernel
def recentred(r_s: Array, s: Array, z: Array, ds: Array, dz: Array, primal: float, dual: float, target: float) -> Array:
    """Gondzio's r_s: pull the products s·z that such steps would give to within a factor 10 of the aim."""
    out = np.empty(s.size)
    for i in range(s.size):
        product = (s[i] + primal * ds[i]) * (z[i] + dual * dz[i])
        out[i] = r_s[i] + max(min(max(product, target / 10), 10 * target) - product, -10 * target)
    return out


@vector_kernel
def advance(v: Array, s: Array, dv: Array, ds: Array, n: int, share: float) -> tuple[Array, Array, float, float]:
    """Go at most that share of the way to the boundary. Return the new v and s, the shorter step, and the new s'z."""
    first = v.size - s.size
    primal, dual = longest_steps(s, v[first:], ds, dv[first:])
    primal, dual = min(1.0, share * primal), min(1.0, share * dual)
    new_v, new_s = np.empty(v.size), np.empty(s.size)
    for i in range(v.size):
        new_v[i] = v[i] + (primal if i < n else dual) * dv[i]
    for i in range(s.size):
        new_s[i] = s[i] + primal * ds[i]
    return new_v, new_s, min(primal, dual), dot(new_s, new_v[first:])


@vector_kernel
def proximal_errors(
    v: Array, dv: Array, n: int, m: int, length: float, slope: float, objective: float
) -> tuple[float, float]:
    """What a unit proximal weight on x, and one on y, leaves of this step in the residual or the gap, relatively."""
    x_step = y_step = x_along = y_along = 0.0
    for j in range(n):
        x_step, x_along = max(x_step, abs(dv[j])), x_along + dv[j] * v[j]
    for i in range(n, n + m):
        y_step, y_along = max(y_step, abs(dv[i])), y_along + dv[i] * v[i]
    return max(x_step / slope, abs(x_along) / objective), max(y_step / length, abs(y_along) / objective)


@vector_kernel
def move_inside(s: Array, z: Array, far: Array, limits: Array) -> None:
    """Shift the near slacks and multipliers until positive and balanced; put the far ones on the central path."""
    s_shift = z_shift = 1e-4
    for i in range(s.size):
        if not far[i]:
            s_shift, z_shift = max(s_shift, -1.5 * s[i]), max(z_shift, -1.5 * z[i])
    product = s_sum = z_sum = near = 0.0
    for i in range(s.size):
        if not far[i]:
            s[i], z[i] = s[i] + s_shift, z[i] + z_shift
            product, s_sum, z_sum, near = product + s[i] * z[i], s_sum + s[i], z_sum + z[i], near + 1
    for i in range(s.size):
        if far[i]:
            s[i] = max(s[i], 0.0) + limits[i]
            z[i] = (product / near if near else 1.0) / s[i]
        else:
            s[i], z[i] = s[i] + product / (2 * z_sum), z[i] + product / (2 * s_sum)
