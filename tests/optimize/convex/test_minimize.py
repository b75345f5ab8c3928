import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit, softmax, xlogy

import regsolve as rs
from regsolve.functions import KLDistance, LeastSquares, Linear, LogSumExp, Quadratic, Separable

pytestmark = pytest.mark.filterwarnings(
    "ignore:approximated by finite differences", "ignore:no strictly feasible point was found"
)
ROUTES = [("primal-dual", "auto"), ("primal-dual", "reduce"), ("barrier", "kkt"), ("barrier", "reduce")]
routes = pytest.mark.parametrize(
    "route", [{"method": m, "equalities": e} for m, e in ROUTES], ids=["-".join(r) for r in ROUTES]
)
EXP = Separable(np.exp, np.exp, np.exp)
NEGATIVE_LOG = Separable(lambda u: -np.log(u), lambda u: -1 / u, lambda u: u**-2.0)


def ball(centre, radius):
    centre = np.asarray(centre, float)
    return Quadratic(2 * np.eye(len(centre)), -2 * centre, centre @ centre) <= radius**2


def planted(seed, units=0):
    """A random smooth program whose optimality conditions hold at a known point, and a start far from it."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 10)
    x = rng.standard_normal(n)

    def curved():
        A = rng.standard_normal((rng.integers(1, n + 3), n))
        softplus = Separable(lambda u: np.logaddexp(0, u), expit, lambda u: 0.25 / np.cosh(u / 2) ** 2, A)
        return [LogSumExp(A), EXP.affine(A / 2), LeastSquares(A, rng.standard_normal(len(A))), softplus][
            rng.integers(4)
        ]

    inward, constraints, force = rng.standard_normal(n), [], np.zeros(n)
    A = rng.standard_normal((rng.integers(0, n // 2 + 1), n))
    inward -= np.linalg.pinv(A) @ A @ inward
    for g in [curved() for _ in range(rng.integers(3))] + [
        Linear(rng.standard_normal(n)) for _ in range(rng.integers(n + 1))
    ]:
        active = g.gradient(x) @ inward < -0.1 and rng.random() < 0.8
        force += active * rng.choice([0, 1], p=[0.1, 0.9]) * rng.random() * g.gradient(x)
        constraints.append(g + -g(x) <= (0 if active else rng.random() + 0.01))
    held = rng.random(n) < 0.3
    lb, ub = (
        np.where(held & (inward > 0.1), x, -np.inf),
        np.where(held & (inward < -0.1), x, np.where(rng.random(n) < 0.3, x + 1, np.inf)),
    )
    force += rng.random(n) * ((x == ub) * 1.0 - (x == lb)) + rng.standard_normal(len(A)) @ A
    f = curved() + curved() + Quadratic(rng.choice([1e-3, 1]) * np.eye(n))
    f += Linear(-f.gradient(x) - force)
    d, cost = (
        10 ** rng.uniform(-units, units) * 10 ** rng.uniform(-units / 4, units / 4, n),
        10 ** rng.uniform(-units, units),
    )
    constraints = [
        10 ** rng.uniform(-units, units) * (c.function.affine(np.diag(d)) - c.limit) <= 0 for c in constraints
    ]
    constraints += [LinearConstraint(A * d, A @ x, A @ x)] * bool(len(A)) * rng.integers(1, 3)
    start = x + rng.choice([0, 1, 5]) * rng.standard_normal(n)
    return (
        {
            "fun": cost * f.affine(np.diag(d)),
            "x0": start / d,
            "constraints": constraints,
            "bounds": Bounds(lb / d, ub / d),
        },
        x / d,
        d,
    )


@routes
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 6]))
def test_planted_optimum(route, seed, units):
    program, x, d = planted(seed, units)
    r = rs.minimize(**program, **route)
    assert (r.status, r.method) in (("optimal", route["method"]), ("optimal", "cholesky"))  # No fallback was needed.
    assert_allclose(r.x * d, x * d, atol=1e-4)
    assert np.all((program["bounds"].lb <= r.x) & (r.x <= program["bounds"].ub))


@routes
@pytest.mark.parametrize(
    "spectrum", [np.ones(8), np.logspace(0, -5, 8), np.r_[np.ones(5), 0, 0, 0]], ids=["well", "ill", "singular"]
)
def test_sums_of_ridge_functions_with_a_minimum_at_zero(rng, route, spectrum):
    U, V = np.linalg.qr(rng.standard_normal((2, 8, 8)))[0]
    A = (U * spectrum) @ V
    f = Separable(lambda u: np.expm1(u) - u, np.expm1, np.exp, A)
    r = rs.minimize(f, 3 * rng.standard_normal(8), **route)
    assert (r.status, r.method) == ("optimal", route["method"])
    assert_allclose(A @ r.x, 0, atol=1e-7)


C = np.array([1.0, 2, 3])
SIMPLEX = {"bounds": (0, np.inf), "constraints": LinearConstraint(np.ones(3), 1, 1)}
KNOWN = {
    "far from the start, with a domain": (
        {"fun": NEGATIVE_LOG, "x0": [1, 1, 1], "constraints": [Linear([1, 1, 0]) == 2e3, Linear([1, 1, 1]) == 1e4]},
        [1e3, 1e3, 8e3],
    ),
    "differences at an offset": ({"fun": lambda x: np.exp(x[0] - 1e5) - (x[0] - 1e5), "x0": [1e5 + 3]}, [1e5]),
    "very distant minimum": ({"fun": NEGATIVE_LOG + Linear([1e-14]), "x0": [1]}, [1e14]),
    "entropy from a vertex": (
        SIMPLEX | {"fun": lambda x: xlogy(x, x).sum() + C @ x, "jac": lambda x: np.log(x) + 1 + C, "x0": [1, 0, 0]},
        softmax(-C),
    ),
    "no derivatives at all": (
        {
            "fun": lambda x: np.sum((x - C) ** 2) + 100,
            "x0": [0, 0, 0],
            "constraints": [
                {"type": "eq", "fun": lambda x, t: x.sum() - t, "args": (3,)},
                {"type": "ineq", "fun": lambda x: x[0] - 1},
            ],
        },
        [1, 0.5, 1.5],
    ),
    "implicit domain": ({"fun": NEGATIVE_LOG, "x0": [5, 7, 9], "constraints": Linear(C) <= 3}, 1 / C),
    "implicit domain and an equality": (
        {"fun": NEGATIVE_LOG, "x0": [50, 1e-3, 9], "constraints": LinearConstraint(C, 3, 3)},
        1 / C,
    ),
    "concave with a lower limit": (
        {
            "fun": Linear(C),
            "x0": [0.1, 0.1, 0.1],
            "constraints": NonlinearConstraint(lambda x: np.log(x).sum(), 0, np.inf, jac=lambda x: 1 / x),
        },
        6 ** (1 / 3) / C,
    ),
    "equal bounds": (
        {"fun": EXP + Linear(-C), "x0": [0, 0, 0], "bounds": [(None, None), (5, 5), (None, 1)]},
        [0, 5, 1],
    ),
    "all fixed": ({"fun": EXP, "x0": [0, 0], "bounds": Bounds(1, 1)}, [1, 1]),
    "equalities fix the point": (
        {"fun": EXP, "x0": [0, 0], "bounds": (-9, 9), "constraints": LinearConstraint(np.eye(2), [1, 2], [1, 2])},
        [1, 2],
    ),
    "zero multiplier": ({"fun": EXP + Linear([-1, -1]), "x0": [3, 3], "bounds": (0, None)}, [0, 0]),
    "no interior": ({"fun": EXP, "x0": [3, 0], "constraints": [Linear([1, 1]) <= 2, Linear([1, 1]) >= 2]}, [1, 1]),
    "start on a curved boundary": ({"fun": Linear([1, 0]), "x0": [1, 0], "constraints": ball([0, 0], 1)}, [-1, 0]),
    "optimum at zero": ({"fun": Linear([1, 0]), "x0": [0, 0], "constraints": ball([1, 0], 1)}, [0, 0]),
    "far start": (
        {
            "fun": Separable(lambda u: np.hypot(1, u), lambda u: u / np.hypot(1, u), lambda u: np.hypot(1, u) ** -3),
            "x0": [1e4, -30],
        },
        [0, 0],
    ),
    "steep start": ({"fun": EXP + Linear([-1, -2]), "x0": [60, -60]}, [0, np.log(2)]),
    "far optimum": ({"fun": Linear([-1, 0]), "x0": [0, 0], "constraints": ball([0, 0], 1e6)}, [1e6, 0]),
    "large constant": ({"fun": LogSumExp() + 1e9, "x0": [3, 0], "constraints": Linear([1, 1]) >= 2}, [1, 1]),
    "sparse": (
        {
            "fun": lambda x: (np.exp(x).sum(), np.exp(x)),
            "jac": True,
            "hess": lambda x: sp.diags(np.exp(x)),
            "x0": np.zeros(300),
            "constraints": LinearConstraint(sp.eye(150, 300) + sp.eye(150, 300, 150), 2, np.inf),
        },
        np.ones(300),
    ),
}


@routes
@pytest.mark.parametrize("name", KNOWN)
def test_known_programs(route, name):
    program, x = KNOWN[name]
    r = rs.minimize(**program, **route)
    assert (r.status, r.method) == ("optimal", "primal-dual" if name == "no interior" else route["method"])
    assert_allclose(r.x, x, rtol=1e-6, atol=1e-6)


@routes
def test_multipliers_follow_the_callers_order(route):
    constraints = [Linear([0, 1, 0, 0]) <= 0.6, ball([0, 0, 0, 0], 2**0.5), LinearConstraint([0, 0, 1, 0], 0, 0)]
    r = rs.minimize(
        Linear([-1, -2, 3, 5]), [0, 0, 0, 1], constraints=constraints, bounds=[(-9, 9)] * 3 + [(1, 1)], **route
    )
    assert_allclose(np.r_[r.x, r.z, r.y, r.z_box], [0.8, 0.6, 0, 1, 1.25, 0.625, -3, 0, 0, 0, -6.25], atol=1e-6)


def test_the_history_of_the_barrier_method_is_the_central_path():
    r = pickle.loads(pickle.dumps(rs.minimize(Linear([1.0]), [0.5], bounds=(0, 1), method="barrier")))
    t = r.history.t.to_numpy()
    assert r.success
    assert_allclose(t[1:5] / t[:4], 20)
    assert_allclose(np.concatenate(r.history.x), 2 / (t + 2 + np.sqrt(t**2 + 4)), rtol=1e-4)
    assert_allclose(r.history.gap, 2 / t, rtol=1e-4)
    assert np.all(r.history.fun <= r.history.gap)
    assert_allclose(np.concatenate(r.history.z_box), -1)


@pytest.mark.parametrize("method", ["barrier", "primal-dual"])
@pytest.mark.parametrize("tolerance", [{"rtol": 1e-22}, {"atol": 1e-22}])
def test_an_unreachable_tolerance_gives_the_best_point_and_an_honest_gap(method, tolerance):
    r = rs.minimize(Linear(C), [0, 0, 0], constraints=ball([0, 0, 0], 1), method=method, **tolerance)
    assert r.status == "inaccurate"
    assert r.fun + np.sqrt(14) <= r.gap + 1e-14 < 1e-8


@routes
@pytest.mark.parametrize(
    ("program", "conflict"),
    [
        ({"constraints": [ball([0, 0], 1), ball([0, 0], 9), ball([3, 0], 1)]}, {"constraints[0]", "constraints[2]"}),
        ({"constraints": ball([0, 0], 1), "bounds": [(1.001, 2), (-5, 5)]}, {"constraints[0]", "x[0] >= 1.001"}),
        ({"constraints": [EXP <= 2, LinearConstraint([1, 1], 1, 1)]}, {"constraints[0]", "constraints[1]"}),
        (
            {"constraints": LinearConstraint([[1, 1], [2, 2]], [1, 3], [1, 3])},
            {"constraints[0][0]", "constraints[0][1]"},
        ),
        ({"bounds": [(1, 0), (0, 1)]}, {"x[0] >= 1", "x[0] <= 0"}),
    ],
)
def test_infeasible_programs_name_the_conflict(route, program, conflict):
    r = rs.minimize(EXP, [0.5, 0.5], **program, **route)
    assert r.status == "infeasible"
    assert set(r.certificate.conflict) == conflict


@routes
@pytest.mark.parametrize(
    "program",
    [
        {"fun": lambda x: x[0], "jac": lambda x: [1, 0]},
        {"fun": EXP + Linear([1, -1])},
        {"fun": NEGATIVE_LOG, "bounds": (0, None)},
        {"fun": LogSumExp(), "constraints": LinearConstraint([1, -1], 1, 1)},
        {"fun": Linear([0, -1]), "constraints": Quadratic(np.diag([2, 0])) <= 1},
        {"fun": EXP.affine([[1, -1], [-1, 1]]) + Linear([-1, -2])},
    ],
)
def test_unbounded_programs(route, program):
    assert rs.minimize(x0=[0.5, 0.7], **program, **route).status == "unbounded"


@routes
def test_an_infimum_that_is_not_attained_is_not_called_unbounded(route):
    f = Separable(lambda u: 1 / u, lambda u: -(u**-2.0), lambda u: 2 * u**-3.0)
    r = rs.minimize(f, [1.0], bounds=(1, None), **route)
    assert r.status not in ("unbounded", "infeasible")
    assert 0 < r.fun < 1e-8


@routes
def test_a_variable_that_costs_nothing_and_has_one_bound(route):
    r = rs.minimize((EXP + Linear([-2])).affine([[1, 0]]), [0, 1], bounds=(0, None), **route)
    assert r.success
    assert r.x[0] == pytest.approx(np.log(2))


def test_quadratic_objects_go_to_the_qp_solver():
    r = rs.minimize(LeastSquares(np.eye(3), C) + 4, np.zeros(3), **SIMPLEX)
    assert r.method == "cholesky"
    assert_allclose(np.r_[r.x, r.fun], [0, 0, 1, 8.5], atol=1e-14)


def test_phase_one_has_three_outcomes():
    inside = rs.find_feasible([ball([5, 5, 0], 1), LinearConstraint([1, -1, 0], 0.5, 0.5)])
    assert inside.outcome == "feasible"
    assert np.linalg.norm(inside.x - [5, 5, 0]) < 1
    assert inside.x[0] - inside.x[1] == pytest.approx(0.5)
    assert rs.find_feasible(ball([0, 0], 1), [0.1, 0.2]).nit == 0
    unbounded = rs.find_feasible(Linear([1, 0, 0]) >= 7)
    assert 7 < unbounded.x[0] < 1e3
    assert rs.find_feasible([ball([0, 0], 1), ball([2, 0], 1)]).outcome == "undecided"

    apart = rs.find_feasible([ball([0, 0], 1), ball([2.001, 0], 1)])
    z = apart.certificate.z
    lowest = z[1] * 2.001 / z.sum()
    assert apart.outcome == "infeasible"
    assert z @ [lowest**2 - 1, (lowest - 2.001) ** 2 - 1] > 0


def test_approximations_are_declared():
    with pytest.warns(rs.RegsolveWarning, match="the Hessian of fun"):
        rs.minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x)


def test_limits():
    program = {"fun": KLDistance([1, 2, 3]), "x0": [0.9, 0.05, 0.05]} | SIMPLEX
    for method in ("barrier", "primal-dual"):
        assert rs.minimize(**program, method=method, max_iter=2).status == "iteration_limit"
        assert rs.minimize(**program, method=method, time_limit=0).status == "time_limit"
        assert "callback" in rs.minimize(**program, method=method, callback=lambda iterate: True).message


@pytest.mark.parametrize("method", ["barrier", "primal-dual"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": NEGATIVE_LOG, "x0": [-1, 1]}, "fun returns nan at the start"),
        ({"constraints": NEGATIVE_LOG <= 1, "x0": [0, 1]}, r"constraints\[0\] returns inf at the start"),
        ({"fun": lambda x: x}, "fun must return one number"),
        ({"fun": lambda x: None}, "fun returns is None"),
        ({"fun": np.sum, "jac": lambda x: np.ones(3)}, r"gradient of fun must have the shape \(2,\)"),
        ({"fun": np.sum, "jac": lambda x: x * np.nan}, "gradient of fun holds nan"),
        ({"fun": np.sum, "jac": np.ones_like, "hess": np.ones_like}, "Hessian of fun must have the shape"),
        ({"fun": lambda x: np.cos(x).sum()}, "fun is not convex"),
        ({"fun": lambda x: x @ x, "jac": lambda x: 2 * x, "hess": lambda x: -np.eye(2)}, "Hessian is wrong"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 0.1, np.inf)}, r"constraints\[0\] is not concave"),
        ({"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}, "is not linear"),
        ({"constraints": {"type": "less", "fun": np.sum}}, "'eq', 'ineq'"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "2 variables"),
        ({"constraints": [np.sum]}, "must be a LinearConstraint"),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 entries"),
        ({"equalities": "drop"}, "'kkt', 'reduce'"),
        ({"jac": np.exp}, "its own derivatives"),
    ],
)
def test_bad_input(method, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rs.minimize(**{"fun": EXP, "x0": [0.5, 0.5], "method": method} | change)


def test_the_users_exception_reaches_the_user():
    def fun(x):
        if x[0] < 0.9:
            raise KeyError("mine")
        return x @ x

    with pytest.raises(KeyError, match="mine"):
        rs.minimize(fun, [1.0, 1.0])


@routes
def test_tiny_units(route):
    steep = rs.minimize(lambda x: np.exp(1e6 * x[0]) - 2e6 * x[0], [0.0], **route)
    assert_allclose(steep.x, 1e-6 * np.log(2), rtol=1e-6)
    assert_allclose(rs.minimize(Linear([3e10, 4e10]), [0, 0], constraints=ball([0, 0], 1e-10), **route).fun, -5)
    assert rs.check_derivatives(lambda x: np.log(x).sum(), [1e-7, 1], jac=lambda x: 1 / x)


@pytest.mark.parametrize("seed", range(4))
def test_geometric_programs_from_a_distant_start(seed):
    rng = np.random.default_rng(seed)
    f, constraints = (
        LogSumExp(rng.normal(size=(30, 8))),
        [LogSumExp(rng.normal(size=(5, 8)), -3) <= 0 for _ in range(6)],
    )
    far, near = (rs.minimize(f, x0, constraints=constraints) for x0 in (100 * rng.normal(size=8), np.zeros(8)))
    assert far.success
    assert_allclose(far.x, near.x, atol=1e-6)


def test_the_barrier_method_slides_along_a_curved_constraint_among_many_linear_ones(rng):
    F, G = rng.standard_normal((2, 240, 120))
    constraints = [ball(np.zeros(120), 1), LinearConstraint(G, -np.inf, 0.5)]
    program = {"fun": LogSumExp(F) + Linear(rng.standard_normal(120)), "x0": np.zeros(120), "constraints": constraints}
    r = rs.minimize(**program, method="barrier", max_iter=120)
    assert r.success
    assert_allclose(r.x, rs.minimize(**program).x, atol=1e-6)


def power(exponent, rows, centre=0):
    return Separable(
        lambda u: (u - centre) ** exponent,
        lambda u: exponent * (u - centre) ** (exponent - 1),
        lambda u: exponent * (exponent - 1) * (u - centre) ** (exponent - 2),
        rows,
    )


@routes
@pytest.mark.parametrize("units", [np.ones(5), np.array([1e3, 1, 1e-2, 10, 1e-3])], ids=["plain", "mixed"])
def test_hock_schittkowski_49_whose_curvature_vanishes(route, units):
    e, A = np.diag(units), np.array([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]]) * units
    f = power(2, [e[0] - e[1]]) + power(2, [e[2]], 1) + power(4, [e[3]], 1) + power(6, [e[4]], 1)
    r = rs.minimize(f, [10, 7, 2, -3, 0.8] / units, constraints=LinearConstraint(A, [7, 6], [7, 6]), **route)
    assert (r.status, r.method) == ("optimal", route["method"])
    assert r.fun < 1e-10
    assert r.primal_residual < 1e-8


@routes
def test_powells_singular_function_in_mixed_units(route):
    f = power(2, [[1, 10, 0, 0]]) + 5 * power(2, [[0, 0, 1, -1]]) + power(4, [[0, 1, -2, 0]])
    units = np.array([1e4, 1, 1e3, 1e-4])
    r = rs.minimize((f + 10 * power(4, [[1, 0, 0, -1]])).affine(np.diag(units)), [3, -1, 0, 1] / units, **route)
    assert r.success
    assert r.fun < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_a_geometric_program_whose_hessian_is_nearly_singular(seed):
    rng = np.random.default_rng(seed)
    A, units = rng.normal(size=(120, 30)), 10 ** rng.uniform(-4, 4, 30)
    f, limits = LogSumExp(np.r_[A, -A[:30]] * units), [LogSumExp(G * units, -2) for G in rng.normal(size=(3, 4, 30))]
    r = rs.minimize(f, rng.normal(size=30) / units, constraints=[g <= 0 for g in limits])
    assert (r.status, r.method) == ("optimal", "primal-dual")
    assert abs((f.gradient(r.x) + r.z @ [g.gradient(r.x) for g in limits]) / units).max() < 1e-7


@pytest.mark.filterwarnings("ignore:the barrier method found no centre")
@routes
def test_a_norm_ball_whose_centre_is_a_kink(route):
    ball = NonlinearConstraint(np.linalg.norm, -np.inf, 1, jac=lambda x: x / np.linalg.norm(x))
    r = rs.minimize(np.sum, [1.0, 1.0], jac=np.ones_like, constraints=ball, **route)
    assert r.success
    assert_allclose(r.x, -(0.5**0.5), atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        ((np.array([-1, 0]), np.array([1, 2])), [1, 0]),
        ((pd.Series([-1, 0]), pd.Series([1, 2])), [1, 0]),
        (Bounds([-1, 0], [1, 2]), [1, 0]),
        ([(-1, 0), (1, 2)], [0, 1]),
        (((-1, 0), (1, 2)), [0, 1]),
        ([[-1, 0], [1, 2]], [0, 1]),
        (np.array([[-1, 0], [1, 2]]), [0, 1]),
        (([0, 0], [1, 1]), [1, 0]),
    ],
)
def test_bounds_on_two_variables(bounds, x):
    assert_allclose(rs.minimize(Quadratic(np.eye(2), [-5, 5]), [0.5, 0.5], bounds=bounds).x, x, atol=1e-8)


def test_further_arguments():
    program = {"fun": lambda x, c: np.sum((x - c) ** 4 + x**2), "x0": [1.0], "args": 3}
    program |= {"jac": lambda x, c: 4 * (x - c) ** 3 + 2 * x, "hess": lambda x, c: 12 * (x - c) ** 2 + 2}
    assert rs.check_derivatives(**program)
    assert_allclose(rs.minimize(**program).x, 2)


@pytest.mark.parametrize("method", ["barrier", "primal-dual"])
def test_bounds_and_functions_are_matched_by_label(method):
    x0, lb = pd.Series(5.0, list("uvw")), pd.Series({"w": 3.0, "v": -9, "u": -9})
    P = pd.DataFrame(np.diag([1.0, 2, 4]), list("vwu"), list("vwu"))
    f = 2 * (Quadratic(P) + Linear(pd.Series({"w": 0, "u": -8, "v": -7}))) + 1
    cap = Linear(pd.Series({"v": 1, "u": 0, "w": 0})) <= 6
    r = rs.minimize(f, x0, bounds=(lb, None), constraints=cap, method=method)
    assert_allclose(r.x[list("uvw")], [2, 6, 3], atol=1e-7)
    numbered = rs.minimize(f, x0, bounds=(pd.Series([4.0, 0, 0]), None), method=method)
    assert_allclose(numbered.x, [4, 7, 0], atol=1e-4)
    with pytest.raises(ValueError, match="lacks 'u'"):
        rs.minimize(f, x0, bounds=(lb.iloc[:2], None))


@pytest.mark.parametrize("budget", [Linear([1, 1]) >= 1, Separable(np.exp, np.exp, np.exp).affine(-np.eye(2)) <= 1])
def test_a_conflict_is_told_in_the_callers_words(budget):
    x0, limits = pd.Series({"gold": 0.0, "bonds": 0.0}), {"bounds": (None, 0.3), "constraints": {"budget": budget}}
    for r in (rs.minimize(EXP, x0, **limits), rs.find_feasible(x0=x0, **limits)):
        assert set(r.certificate.conflict) == {"budget", "gold <= 0.3", "bonds <= 0.3"}


@pytest.mark.parametrize(("seed", "units"), [(119, 6), (170, 0), (1, 0), (2, 6)])
def test_disjoint_balls_among_other_constraints(seed, units):
    """With the first seed the multipliers diverge, and with the second the equalities are repeated."""
    program, x, d = planted(seed, units)
    away = np.random.default_rng(seed).normal(size=len(x))
    for centre in (x, x + 2.1 * away / np.linalg.norm(away)):
        program["constraints"].append(ball(centre, 1).function.affine(np.diag(d)) <= 1)
    assert rs.minimize(**program).status == "infeasible"


@pytest.mark.parametrize(("curvature", "status"), [(1e-6, "optimal"), (3e-14, "inaccurate")])
def test_a_gradient_lost_in_cancellation_is_not_called_optimal(curvature, status):
    """The minimum is far along a valley whose walls are 1/curvature times as steep. The gradient is off by rounding."""
    P = np.array([[1, -1], [-1, 1]]) + curvature * np.eye(2)
    roundings = np.random.default_rng(0)

    def gradient(x):
        return P @ x - 1 + 2e-16 * abs(x) * roundings.uniform(-1, 1, 2)

    r = rs.minimize(
        lambda x: x @ P @ x / 2 - x.sum(), [0.5 / curvature, 0.5 / curvature], jac=gradient, hess=lambda x: P
    )
    assert r.status == status
