"""The vector work of an interior-point iteration, fused.

A point is v = (x, y, z) with slacks s. The inequalities, Jx + s = limits, are the rows of G followed by the bounds;
bound i is sign[i]·x[index[i]]. `products` is (Px, C'(y, z_G), Cx) with C = [A; G]. The Newton system is

    (P + ρI) dx + A'dy + J'dz = r_x
          A dx − δ dy         = r_y
          J dx − δ dz + ds    = r_z        (δ is left out on the bounds)
                 s·dz + z·ds  = r_s
"""

import numpy as np

from regsolve._jit import vector_kernel
from regsolve._types import Array


@vector_kernel
def sparse_products(
    v: Array, P_data: Array, P_starts: Array, P_columns: Array, C_data: Array, C_starts: Array, C_columns: Array
) -> Array:
    n, m = P_starts.size - 1, C_starts.size - 1
    products = np.zeros(2 * n + m)
    transposed = products[n : 2 * n]
    for i in range(n):
        total = 0.0
        for k in range(P_starts[i], P_starts[i + 1]):
            total += P_data[k] * v[P_columns[k]]
        products[i] = total
    for i in range(m):
        total, y = 0.0, v[n + i]
        for k in range(C_starts[i], C_starts[i + 1]):
            total += C_data[k] * v[C_columns[k]]
            transposed[C_columns[k]] += C_data[k] * y
        products[2 * n + i] = total
    return products


@vector_kernel
def subtract_system(
    r: Array, products: Array, v: Array, s: Array, index: Array, sign: Array, rho: float, delta: float
) -> tuple[Array, float, float]:
    """r less the first three block rows applied to (v, s), and its largest dual and primal entries."""
    rows = v.size - index.size
    n = products.size - rows
    out = np.empty(v.size)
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
        # A slack is rounded to its own size, which for a far limit would hide the other rows.
        slack = s[i - v.size + s.size] if i >= v.size - s.size else 0.0
        primal, total = max(primal, abs(out[i]) - 1e-15 * abs(slack)), total + out[i]
    return (out, dual, primal) if np.isfinite(total) else (out, np.inf, np.inf)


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
def reduced_diagonal(s: Array, z: Array, index: Array, n: int, m: int, rho: float, delta: float) -> Array:
    """What eliminating ds and the bounds' dz adds to the diagonal of [[P, C'], [C, 0]]."""
    diagonal = np.full(n + m, -delta)
    diagonal[:n] = rho
    general = s.size - index.size
    for i in range(general):
        diagonal[n + m - general + i] -= s[i] / z[i]
    for i in range(index.size):
        diagonal[index[i]] += z[general + i] / s[general + i]
    return diagonal


@vector_kernel
def reduce(r: Array, r_s: Array, s: Array, z: Array, index: Array, sign: Array) -> Array:
    """The right side of the reduced system."""
    rows, general = r.size - index.size, s.size - index.size
    out = r[:rows].copy()
    for i in range(general):
        out[rows - general + i] -= r_s[i] / z[i]
    for i in range(index.size):
        k = general + i
        out[index[i]] += sign[i] * (z[k] * r[rows + i] - r_s[k]) / s[k]
    return out


@vector_kernel
def expand(solved: Array, r: Array, r_s: Array, s: Array, z: Array, index: Array, sign: Array) -> tuple[Array, Array]:
    """The whole step from the solution of the reduced system."""
    rows, general = solved.size, s.size - index.size
    dv, ds = np.empty(r.size), np.empty(s.size)
    for i in range(rows):
        dv[i] = solved[i]
    for i in range(general):
        ds[i] = (r_s[i] - s[i] * solved[rows - general + i]) / z[i]
    for i in range(index.size):
        k = general + i
        ds[k] = r[rows + i] - sign[i] * solved[index[i]]
        dv[rows + i] = (r_s[k] - z[k] * ds[k]) / s[k]
    return dv, ds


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
def dot(a: Array, b: Array) -> float:
    """Without numpy's BLAS, whose threads would compete with those of scipy's."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@vector_kernel
def drags(v: Array, dv: Array, n: int, m: int, length: float, slope: float, objective: float) -> tuple[float, float]:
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
