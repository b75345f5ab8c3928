import numpy as np
import pytest


def planted_qp(seed, units=0, size=12):
    """A random LP or QP built around a known optimum: singular, degenerate, redundant, and in mixed units."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, size)
    m, p, rank = rng.integers(0, 2 * n + 1), rng.integers(0, n // 2 + 1), rng.choice([0, rng.integers(n + 1), n])
    fill = rng.choice([1, 0.4])
    R, G, A = (rng.standard_normal((k, n)) * (rng.random((k, n)) < fill) for k in (rank, m, p))
    if p and rng.random() < 0.3:
        A = np.vstack([A, 2 * A[0], 0 * A[0]])
    if m and rng.random() < 0.2:
        G = np.vstack([G, -G[0]])
    x, y = rng.standard_normal(n), rng.standard_normal(len(A))
    active = rng.random(len(G)) < 0.4
    z = rng.random(len(G)) * active * (rng.random(len(G)) < 0.9)
    h = G @ x + rng.random(len(G)) * ~active
    kind = rng.choice(["free", "lower", "upper", "inside", "huge", "fixed"], n, p=[0.3, 0.25, 0.15, 0.15, 0.1, 0.05])
    lb = x - np.select([np.isin(kind, ["lower", "fixed"]), kind == "inside", kind == "huge"], [0, 1, 1e15], np.inf)
    ub = x + np.select([np.isin(kind, ["upper", "fixed"]), kind == "inside", kind == "huge"], [0, 2, 1e15], np.inf)
    z_box = rng.random(n) * np.select([kind == "lower", kind == "upper", kind == "fixed"], [-1, 1, 1], 0)
    P = R.T @ R
    q = -(P @ x + A.T @ y + G.T @ z + z_box)
    d, g, a, cost = (10 ** rng.uniform(-units, units, k) for k in (n, len(G), len(A), None))
    problem = {
        "P": cost * P * np.outer(d, d),
        "q": cost * q * d,
        "G": G * np.outer(g, d),
        "h": h * g,
        "A": A * np.outer(a, d),
        "b": A @ x * a,
        "lb": lb / d,
        "ub": ub / d,
    }
    return problem, x / d, cost * (x @ P @ x / 2 + q @ x), cost


def infeasible_qp(seed, units=0, size=12):
    """With one more row, which a positive combination of the others contradicts."""
    problem, x, _, _ = planted_qp(seed, units, size)
    rng = np.random.default_rng(seed)
    G = np.vstack([problem["G"], rng.standard_normal(len(x)) / x])
    h = np.r_[problem["h"], G[-1] @ x + 1]
    weights = rng.random(len(h)) * (rng.random(len(h)) < 0.5) / (abs(G) @ abs(x) + abs(h) + (h == 0))
    weights[-1] = 1
    return problem | {"G": np.vstack([G, -weights @ G]), "h": np.r_[h, -weights @ h - 10 ** rng.uniform(-3, 1)]}


def unbounded_qp(seed, units=0, size=12):
    """With two more variables that can grow together at a profit."""
    problem, x, _, cost = planted_qp(seed, units, size)
    rng = np.random.default_rng(seed)
    mix = rng.standard_normal(len(x)) * x
    T = np.c_[np.eye(len(x)), mix, -mix]
    wider = {key: problem[key] @ T for key in "GA"} | {"P": T.T @ problem["P"] @ T, "q": problem["q"] @ T}
    wider["q"][-1] -= cost
    return problem | wider | {"lb": np.r_[problem["lb"], 0, -np.inf], "ub": np.r_[problem["ub"], np.inf, np.inf]}


@pytest.fixture(scope="session")
def make():
    """The generators above, by the status that their problems should end with."""
    return {"optimal": planted_qp, "infeasible": infeasible_qp, "unbounded": unbounded_qp}
